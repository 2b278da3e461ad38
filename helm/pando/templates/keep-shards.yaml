{{- /*
Refuses to remove a pod that the plan in effect has keys in. A rollback renders nothing anew, so only
a hook of the revision that it returns to can check.
*/}}
{{- if and .Values.site.enabled (not (include "pando.isDemo" .)) }}
{{- $removesPod := lookup "v1" "Service" .Release.Namespace (printf "%s-%d" .Release.Name (int .Values.site.replicas)) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "pando.metadata" (list . (printf "%s-keep-shards" .Release.Name) "keep-shards") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-rollback{{ if $removesPod }},pre-upgrade{{ end }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      {{- include "pando.podMetadata" (list . "keep-shards" dict) | nindent 6 }}
    spec:
      {{- include "pando.hookPodSpec" . | nindent 6 }}
      containers:
        - name: check
          # The file is the running release's. Without a pod to lose, no site needs to answer.
          command:
            - sh
            - -c
            - '[ "$(cat replicas)" -le $0 ] || exec pando chart-check --config sidecar.toml shards $0'
            - {{ int .Values.site.replicas | quote }}
          {{- include "pando.toolContainer" (list . "sidecar" .Values.admin.resources) | nindent 10 }}
      volumes:
        {{- include "pando.volumes" (include "pando.sidecarOptions" . | fromJson) | nindent 8 }}
{{- end }}
