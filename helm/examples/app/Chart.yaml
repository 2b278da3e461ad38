apiVersion: v2
name: app
description: An app that counts in Pando through a sidecar
version: 0.1.0
dependencies:
  - name: pando-sidecar
    version: 0.1.0
    repository: file://../../pando/charts/pando-sidecar
