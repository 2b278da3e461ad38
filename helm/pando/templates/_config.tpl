{{/*
The node configs. The deployment and the region come from variables, so that a Kustomize overlay
sets each in one place. Relative paths start at the config file.
*/}}

{{- define "pando.commonConfig" -}}
plan = "plan.toml"
tls.ca = "{{ if not .Values.tls.ca }}/etc/pando/tls/{{ end }}ca.crt"
tls.cert = "/etc/pando/tls/tls.crt"
tls.key = "/etc/pando/tls/tls.key"
{{- if .Values.tls.revoked }}
tls.revoked = "revoked.pem"
{{- end }}
{{- end }}

{{- define "pando.nodeConfig" -}}
{{ include "pando.commonConfig" . }}
metrics_listen = "0.0.0.0:{{ include "pando.metricsPort" . }}"
{{- end }}

{{- define "pando.sidecarTable" -}}
[sidecar]
listen = "127.0.0.1:6379"
{{- include "pando.settings" .Values.sidecar.settings }}
{{- end }}

{{- define "pando.sidecarConfig" -}}
{{ include "pando.nodeConfig" . }}

{{ include "pando.sidecarTable" . }}
{{- end }}

{{- define "pando.siteConfig" -}}
{{ include "pando.nodeConfig" . }}

[site]
listen = "0.0.0.0:{{ include "pando.quicPort" . }}"
data_dir = "/var/lib/pando/data"
{{- include "pando.settings" .Values.site.settings }}
{{- if .Values.site.hostedBy }}

{{ include "pando.sidecarTable" . }}
{{- end }}
{{- end }}

{{/* toJson, since a template prints a large number with an exponent. */}}
{{- define "pando.settings" }}
{{- range $key, $number := . }}
{{ $key }} = {{ toJson $number }}
{{- end }}
{{- end }}

{{/* Each pod of the demo's StatefulSet is a site, so that an upgrade restarts one at a time. */}}
{{- define "pando.demoPlan" -}}
faults = 1
sites = ["demo-0", "demo-1", "demo-2"]
data_splits = 1
quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }

[[front_ends]]
region = "demo"

[addresses]
{{- range until 3 }}
demo-{{ . }} = "{{ $.Release.Name }}-{{ . }}.{{ $.Release.Namespace }}.svc:{{ int $.Values.site.port }}"
{{- end }}
{{ end }}
