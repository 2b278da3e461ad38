# Each pod is a shard: keep this equal to the pando release's site.replicas, and never autoscale it.
replicas: 1
pando:
  image: pando:0.1.0
  dataVolume: pando-data
