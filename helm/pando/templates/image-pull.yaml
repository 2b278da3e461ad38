{{- /* Fails the release, under a name that says why, before any site stops for an image that is missing. */}}
{{- with dig "pullTimeoutSeconds" 120 .Values.image | int }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "pando.metadata" (list $ (printf "%s-image-pull" $.Release.Name) "image-pull") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  activeDeadlineSeconds: {{ . }}
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      {{- include "pando.podMetadata" (list $ "image-pull" dict) | nindent 6 }}
    spec:
      {{- include "pando.hookPodSpec" $ | nindent 6 }}
      containers:
        {{- include "pando.versionContainer" $ | nindent 8 }}
{{- end }}
