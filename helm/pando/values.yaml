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
  # For each pod. Kubernetes refuses to change these on a StatefulSet: resize the claims instead.
  storage:
    size: 10Gi
    # The cluster's default if empty.
    className: ""
  # Each pod has a UDP Service of its own. The demo's are always ClusterIP.
  service:
    # ClusterIP suits clusters that reach each other's Services.
    type: LoadBalancer
    # {shard} in a value becomes the pod's number.
    annotations: {}
    # CIDRs that the load balancer admits; all if empty. Every peer needs a certificate regardless.
    sourceRanges: []
  resources:
    requests: {cpu: 250m, memory: 512Mi}
    limits: {memory: 2Gi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

sidecar:
  # Keys of a node config's [sidecar], for every sidecar in the namespace: read_slo_ms,
  # write_slo_ms, slo_target, deadline_ms, max_value_bytes, max_clients and memory_bytes, which
  # by default follows each container's memory limit. A sidecar reads them when it starts.
  settings: {}

tls:
  # Secrets with tls.crt, tls.key and ca.crt. They are reloaded without a restart.
  siteSecret: pando-site
  sidecarSecret: pando-sidecar
  # The CAs to trust, in PEM, in place of each Secret's ca.crt. Its text is reloaded too, but setting
  # or emptying it reaches an app's sidecar only with a restart.
  ca: ""
  # A cert-manager issuer that fills the Secrets: {name: pando, kind: ClusterIssuer}. Needs `ca`.
  issuerRef: {}

admin:
  # The operator's certificate. With it the release has a pod to run `pando status` and the like in.
  secret: ""
  # Runs `pando start` after each install and upgrade. Turn it off once the deployment has started.
  firstStart: false

networkPolicy:
  enabled: true
  # Who may reach the sites' metrics port: Prometheus, and any load balancer that checks pods.
  metricsFrom:
    - namespaceSelector: {}

monitoring:
  # Scrapes every site and sidecar in the namespace. Needs the Prometheus operator.
  podMonitor: false
  # Recording rules and alerts. Turn them on in one release for each Prometheus.
  rules: false
  # A ConfigMap for Grafana's dashboard sidecar. Turn it on in one release for each Grafana.
  dashboards: false
  # For all three, such as the label by which Prometheus selects them.
  labels: {}
