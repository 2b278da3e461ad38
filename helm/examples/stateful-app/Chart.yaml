apiVersion: v2
name: stateful-app
description: An app whose sidecars also store its region's splits
version: 0.1.0
dependencies:
  - name: pando-sidecar
    version: 0.1.0
    repository: file://../../pando/charts/pando-sidecar
