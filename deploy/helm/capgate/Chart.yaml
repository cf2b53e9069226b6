apiVersion: v2
name: capgate
description: Injects the capgate sidecar into labelled pods, and lets the sidecars find each other
type: application
version: 0.1.0
appVersion: 0.1.0
# Native sidecars are on by default from here.
kubeVersion: ">=1.29.0-0"
