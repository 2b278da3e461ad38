{{- /* `pando start` lets sites vote only if all are empty, so it never admits a lost volume. */}}
{{- if or (include "pando.isDemo" .) .Values.admin.firstStart }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "pando.metadata" (list . (printf "%s-first-start" .Release.Name) "first-start") | nindent 2 }}
  annotations:
    helm.sh/hook: post-install{{ if .Values.admin.firstStart }},post-upgrade{{ end }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    metadata:
      labels:
        {{- include "pando.podLabels" (list . "first-start") | nindent 8 }}
    spec:
      {{- include "pando.podSpec" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: start
          # Within the five minutes that Helm waits for a hook.
          args: [start, --config, admin.toml, --wait, "240"]
          {{- include "pando.adminContainer" . | nindent 10 }}
      volumes:
        {{- include "pando.adminVolumes" . | nindent 8 }}
{{- end }}
