# What `pando init --helm` writes for a region with a site. The other files here go on top of it.
deployment: "0123456789abcdef"
region: "East US"
regionSlug: "eastus"
plan: |
  faults = 1
  sites = ["East US", "West US", "West Europe"]
  data_splits = 1
  quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }

  [[front_ends]]
  region = "East US"

  [addresses]
  "East US" = "pando-{shard}.eastus.example.com:7000"
  "West US" = "pando-{shard}.westus.example.com:7000"
  "West Europe" = "pando-{shard}.westeurope.example.com:7000"
site: {enabled: true, replicas: 1, port: 7000, host: "pando-{shard}.eastus.example.com"}
tls: {siteSecret: "pando-site", sidecarSecret: "pando-sidecar"}
