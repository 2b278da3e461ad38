# An internal Network Load Balancer for each pod, from the AWS Load Balancer Controller, named by
# ExternalDNS. The regions' VPCs are peered, and lie within 10.0.0.0/8.
site:
  storage: {size: 100Gi, className: gp3}
  service:
    externalDns: true
    sourceRanges: [10.0.0.0/8]
    annotations:
      service.beta.kubernetes.io/aws-load-balancer-type: external
      # The controller's default. Regions that are not peered need internet-facing.
      service.beta.kubernetes.io/aws-load-balancer-scheme: internal
      service.beta.kubernetes.io/aws-load-balancer-nlb-target-type: ip
      service.beta.kubernetes.io/aws-load-balancer-attributes: load_balancing.cross_zone.enabled=true
      # It checks the pod itself. Not /readyz: an empty site must be reached to be rebuilt.
      service.beta.kubernetes.io/aws-load-balancer-healthcheck-protocol: http
      service.beta.kubernetes.io/aws-load-balancer-healthcheck-port: "9379"
      service.beta.kubernetes.io/aws-load-balancer-healthcheck-path: /healthz
networkPolicy:
  metricsFrom:
    - ipBlock: {cidr: 10.0.0.0/8}
    - namespaceSelector: {}
