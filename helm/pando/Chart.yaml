apiVersion: v2
name: pando
description: One region of a Pando deployment, or a demo of three sites in one cluster
type: application
version: 0.1.0
appVersion: "0.1.0"
# Native sidecars and the pod-index label are on by default from here.
kubeVersion: ">=1.29.0-0"
keywords: [redis, paxos, erasure-coding, multi-region]
dependencies:
  - name: pando-sidecar
    version: 0.1.0
