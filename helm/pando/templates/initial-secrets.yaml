{{- /* Hooks, so that no upgrade or rollback undoes a rotation. Like the volumes, they outlive the release. */}}
{{- if include "pando.isFirstInstall" . }}
{{- range $name, $files := .Values.tls.initialSecrets }}
{{- /* A hook would replace it, whoever it belongs to. */}}
{{- $present := dig "data" "tls.key" "" (lookup "v1" "Secret" $.Release.Namespace $name) }}
{{- if and $present (ne (b64dec $present | trim) (get $files "tls.key" | trim)) }}
  {{- fail (printf "the Secret %s exists, with another key; to keep it, pass REGION.values.yaml in place of REGION.install.yaml, or else delete it or use another namespace" $name) }}
{{- else if not $present }}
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
{{- end }}
