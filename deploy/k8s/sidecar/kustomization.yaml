# Generated from the chart by scripts/generate-manifests.sh.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: patch.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|Job
      labelSelector: pando-sidecar=true
  - path: cron-job-patch.yaml
    target:
      kind: CronJob
      labelSelector: pando-sidecar=true
