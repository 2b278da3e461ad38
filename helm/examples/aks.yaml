# An address on the cluster's internal Standard load balancer for each pod, named by ExternalDNS. The
# regions' virtual networks are peered, and lie within 10.0.0.0/8.
site:
  storage: {size: 128Gi, className: managed-csi-premium}
  service:
    externalDns: true
    sourceRanges: [10.0.0.0/8]
    annotations:
      service.beta.kubernetes.io/azure-load-balancer-internal: "true"
