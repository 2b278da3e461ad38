# For the operator's region: a backup to S3 each night, of which two weeks' are kept.
admin:
  secret: pando-admin
backup:
  url: s3://example-backups/pando
  schedule: "0 3 * * *"
  keep: 14
env:
  - {name: AWS_REGION, value: us-east-1}
# On EKS, this role gives the pods their keys. Elsewhere, put keys in a Secret for backup.envSecret.
serviceAccount:
  create: true
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/pando-backup
