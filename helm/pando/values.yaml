# `pando init --helm` writes these four, the first four of `site` and the first two of `tls` for
# each region. Without a plan the release is a demo: three sites in one cluster.
deployment: ""
region: ""
regionSlug: ""
plan: ""

image:
  # No image is published: build sidecar/Dockerfile, and push it where the cluster can pull it.
  repository: pando
  # The chart's appVersion if empty. To pin a digest, append it: 0.1.0@sha256:...
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []
  # An install or upgrade first runs the image once, and fails if that takes longer. 0 skips this.
  pullTimeoutSeconds: 120

# For every object.
commonLabels: {}
# These are for every pod of the chart.
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
# In place of the chart's own, which sets fsGroup to 65532.
podSecurityContext: {}
# For each container and injected sidecar, in place of the chart's own: user 65532, restricted.
securityContext: {}
# More variables for each of those, such as {name: PANDO_LOG, value: pando=debug}.
env: []
# Pando does not use the Kubernetes API. An account can give backups a cloud identity.
serviceAccount:
  create: false
  # If empty, the release's name or, without `create`, the namespace's default.
  name: ""
  annotations: {}

site:
  enabled: true
  # A pod for each shard. Pods beyond the plan's `shards` wait on standby.
  replicas: 1
  # The site's address in the plan.
  port: 7000
  host: ""
  # The name of an app's StatefulSet whose sidecars are the site, in place of the chart's own pods.
  hostedBy: ""
  # Keys of a node config's [site]: cache_bytes, memory_bytes, min_free_bytes,
  # repair_bytes_per_second and scrub_interval_s.
  settings: {}
  # A pod that lost its volume copies its data from the other sites, if enough of them vote.
  autoRebuild: true
  # A pod that is told to stop waits for up to ten seconds less than this while writes need it.
  gracePeriodSeconds: 180
  # For each pod. Kubernetes refuses to change these on a StatefulSet: resize the claims instead.
  storage:
    size: 10Gi
    # The cluster's default if empty.
    className: ""
  # Each pod has a UDP Service of its own. The demo's are always ClusterIP.
  service:
    # ClusterIP suits clusters that reach each other's Services.
    type: LoadBalancer
    # The cluster's default if empty. Kubernetes refuses to change it.
    loadBalancerClass: ""
    # Has ExternalDNS point each pod's host in the plan at its load balancer.
    externalDns: false
    # {shard} in a value becomes the pod's number.
    annotations: {}
    # CIDRs that the load balancer admits; all if empty. Every peer needs a certificate regardless.
    sourceRanges: []
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi}
  # In place of those for every pod.
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

sidecar:
  # Keys of a node config's [sidecar], for every sidecar in the namespace: read_slo_ms,
  # write_slo_ms, slo_target, deadline_ms, max_value_bytes, max_clients and memory_bytes, which
  # by default follows each container's memory limit. A sidecar reads them when it starts.
  settings: {}
  # For injected sidecars. If empty, they request 100m and 128Mi, and are limited to 1Gi.
  resources: {}

injection:
  # Adds the sidecar to each new pod in the namespace that has the label pando-sidecar=true. It needs
  # MutatingAdmissionPolicy, and the right to create one. Turn it on in one release for each namespace.
  enabled: false
  # Whether such a pod is unready while its sidecar lacks its quorums.
  gatesReadiness: true

tls:
  # Secrets with tls.crt, tls.key and ca.crt. They are reloaded without a restart.
  siteSecret: pando-site
  sidecarSecret: pando-sidecar
  # The CAs to trust, in PEM, in place of each Secret's ca.crt. Its text is reloaded too, but setting
  # or emptying it reaches an app's sidecar only with a restart.
  ca: ""
  # Certificates to refuse, in PEM, reloaded like `ca`. Start with a # comment, to need no restart.
  revoked: ""
  # Secrets that the first install creates, from REGION.install.yaml. Helm then leaves them alone.
  initialSecrets: {}
  # A cert-manager issuer that fills the Secrets: {name: pando, kind: ClusterIssuer}. Needs `ca`.
  issuerRef: {}

admin:
  # The operator's certificate. With it the release has a pod to run `pando status` and the like in.
  # If this is not set, an upgrade keeps what the release has; "" removes the pod.
  # secret: pando-admin
  # The first install adds a Job that runs `pando start` once all sites are up.
  startOnInstall: false
  # Runs `pando start` after each install and upgrade, and has Helm wait for it. Turn it off once the
  # deployment has started.
  firstStart: false
  # For that pod, the hooks and the test. If empty, they request 10m and 64Mi, and are limited to 1Gi.
  resources: {}

# Set these in the operator's region.
backup:
  # Where backups go: s3://BUCKET/FOLDER, or the name of a PersistentVolumeClaim that exists.
  url: ""
  claimName: ""
  # A Secret with variables such as AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT.
  envSecret: ""
  # As for a CronJob, in UTC, such as "0 3 * * *". If empty, none is made by itself.
  schedule: ""
  # How many of this deployment's backups to keep.
  keep: 7
  # With `monitoring.rules`, an alert fires if the latest is older.
  maxAgeHours: 26
  # The file that the restore Job reads; the latest if empty.
  restoreName: ""
  # Like admin.resources.
  resources: {}

networkPolicy:
  enabled: true
  # Who may reach the sites' metrics port: Prometheus, and any load balancer that checks pods.
  metricsFrom:
    - namespaceSelector: {}

monitoring:
  # Scrapes every site and sidecar in the namespace. This and `rules` are left out, with a warning,
  # while the cluster has no Prometheus operator.
  podMonitor: false
  # Recording rules and alerts. Turn them on in one release for each Prometheus.
  rules: false
  # A ConfigMap for Grafana's dashboard sidecar. Turn it on in one release for each Grafana.
  dashboards: false
  # For all three, such as the label by which Prometheus selects them.
  labels: {}
