{{- $options := include "pando.releaseOptions" (list . .Values.tls.sidecarSecret) | fromJson }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "pando.metadata" (list . (printf "%s-test" .Release.Name) "test") | nindent 2 }}
    sidecar.istio.io/inject: "false"
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
    kubectl.kubernetes.io/default-container: verify
spec:
  {{- include "pando.podSpec" . | nindent 2 }}
  restartPolicy: Never
  activeDeadlineSeconds: 240
  initContainers:
    {{- include "pando.sidecar" $options | nindent 4 }}
  containers:
    - name: verify
      command: [pando-loadtest, verify, --redis, "127.0.0.1:6379", --duration, "5"]
      {{- include "pando.image" $options | nindent 6 }}
      {{- include "pando.toolResources" . | nindent 6 }}
  volumes:
    {{- include "pando.volumes" $options | nindent 4 }}
