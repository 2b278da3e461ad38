apiVersion: v2
name: pando-sidecar
description: Named templates that add Pando to a pod, configured by the pando release in its namespace
type: library
version: 0.1.0
