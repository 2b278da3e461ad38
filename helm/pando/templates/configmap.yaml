apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pando.metadata" (list . .Release.Name "config") | nindent 2 }}
data:
  deployment: {{ include "pando.deployment" . | toJson }}
  region: {{ .Values.region | default "demo" | toJson }}
  plan.toml: {{ .Values.plan | default (include "pando.demoPlan" .) | toJson }}
  {{- with .Values.tls.ca }}
  ca.crt: {{ toJson . }}
  {{- end }}
  {{- with .Values.tls.revoked }}
  revoked.pem: {{ toJson . }}
  {{- end }}
  admin.toml: |
    {{- include "pando.commonConfig" . | nindent 4 }}
  sidecar.toml: |
    {{- include "pando.sidecarConfig" . | nindent 4 }}
  {{- if .Values.site.enabled }}
  replicas: {{ include "pando.sitePodCount" . | quote }}
  site.toml: |
    {{- include "pando.siteConfig" . | nindent 4 }}
  {{- end }}
