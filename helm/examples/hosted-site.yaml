# The sidecars of the chart in stateful-app/, installed as "counter", store this region's splits.
site:
  hostedBy: counter
