{{- $options := include "pando.sidecarOptions" . | fromJson }}
{{- $name := printf "%s-test" .Release.Name }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ quote $name }}
  namespace: {{ quote .Release.Namespace }}
  {{- include "pando.podMetadata" (list . "test" (dict
    "helm.sh/hook" "test"
    "helm.sh/hook-delete-policy" "before-hook-creation"
    "kubectl.kubernetes.io/default-container" "verify")) | nindent 2 }}
spec:
  {{- include "pando.podSpec" (list . dict) | nindent 2 }}
  restartPolicy: Never
  activeDeadlineSeconds: 240
  initContainers:
    {{- include "pando.sidecar" $options | nindent 4 }}
  containers:
    - name: verify
      command:
        - sh
        - -c
        # Order is kept only by key for as long as any app has a sidecar of wire version 2.
        - >-
          pando chart-check --config sidecar.toml votes &&
          exec pando-loadtest verify --redis 127.0.0.1:6379 --duration 5 --key-order
      {{- include "pando.toolContainer" (list . "sidecar" .Values.admin.resources) | nindent 6 }}
  volumes:
    {{- include "pando.volumes" $options | nindent 4 }}
---
{{- /*
The test's pod must stay for `helm test --logs`, and Helm deletes a hook only to make room for one of
the same name. This is that one.
*/}}
apiVersion: v1
kind: Pod
metadata:
  name: {{ quote $name }}
  namespace: {{ quote .Release.Namespace }}
  {{- include "pando.podMetadata" (list . "test" (dict
    "helm.sh/hook" "post-delete"
    "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed")) | nindent 2 }}
spec:
  {{- include "pando.hookPodSpec" . | nindent 2 }}
  activeDeadlineSeconds: 60
  containers:
    {{- include "pando.versionContainer" . | nindent 4 }}
