# An internal passthrough Network Load Balancer for each pod, named by ExternalDNS. The regions share
# a VPC whose nodes and pods lie within 10.0.0.0/8.
site:
  storage: {size: 100Gi, className: premium-rwo}
  service:
    externalDns: true
    sourceRanges: [10.0.0.0/8]
    annotations:
      networking.gke.io/load-balancer-type: Internal
      # Without this, only its own region reaches it.
      networking.gke.io/internal-load-balancer-allow-global-access: "true"
