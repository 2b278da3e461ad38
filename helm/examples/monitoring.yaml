# For a kube-prometheus-stack that was installed under the name "prometheus".
monitoring:
  podMonitor: true
  rules: true
  dashboards: true
  labels: {release: prometheus}
sidecar:
  settings: {read_slo_ms: 100, write_slo_ms: 300, slo_target: 0.995}
