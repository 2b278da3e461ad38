{{- /* Hooks, so that no upgrade or rollback undoes a rotation. Like the volumes, they outlive the release. */}}
{{- if include "pando.isFirstInstall" . }}
{{- range $name, $files := .Values.tls.initialSecrets }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "pando.metadata" (list $ $name "certificate") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
type: kubernetes.io/tls
data:
  {{- range $file, $text := $files }}
  {{ $file }}: {{ b64enc $text }}
  {{- end }}
{{- end }}
{{- end }}
