{{/*
Templates that answer yes or no give "true" or nothing.

`helm upgrade --reuse-values` leaves out the values that the earlier chart lacked. So the templates
must work without any value that values.schema.json does not require.
*/}}

{{/* An install that failed in a hook made nothing, so the upgrade that follows it counts. */}}
{{- define "pando.isFirstInstall" }}
{{- if or .Release.IsInstall (not (lookup "v1" "ConfigMap" .Release.Namespace .Release.Name)) }}true{{ end }}
{{- end }}

{{/* From (list $ API), such as "v1/Pod". `helm template` knows no kinds, and assumes that it does. */}}
{{- define "pando.clusterServes" }}
{{- $apis := (first .).Capabilities.APIVersions }}
{{- if or ($apis.Has (last .)) (not ($apis.Has "apps/v1/Deployment")) }}true{{ end }}
{{- end }}

{{- define "pando.isDemo" }}{{ if not .Values.plan }}true{{ end }}{{ end }}

{{- define "pando.runsSitePods" }}
{{- if and .Values.site.enabled (not .Values.site.hostedBy) }}true{{ end }}
{{- end }}

{{/* Whether the shards differ by port alone, as they do when the plan's host has no {shard}. */}}
{{- define "pando.shardsShareHost" }}
{{- if and (gt (int .Values.site.replicas) 1) (not (contains "{shard}" .Values.site.host)) }}true{{ end }}
{{- end }}

{{- define "pando.sitePodCount" }}
{{- if include "pando.isDemo" . }}3{{ else }}{{ int .Values.site.replicas }}{{ end }}
{{- end }}

{{- define "pando.deployment" }}{{ .Values.deployment | default "demo" }}{{ end }}

{{- define "pando.adminSecret" }}
{{- if .Values.admin.secret }}
  {{- .Values.admin.secret }}
{{- else if include "pando.isDemo" . -}}
  pando-admin
{{- else if not (hasKey .Values.admin "secret") }}
  {{- /* Values that say nothing of the operator's pod leave it as it is. */}}
  {{- $installed := lookup "apps/v1" "Deployment" .Release.Namespace (printf "%s-admin" .Release.Name) }}
  {{- range dig "spec" "template" "spec" "volumes" list $installed }}
    {{- if eq .name "pando-tls" }}{{ .secret.secretName }}{{ end }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "pando.imageName" }}
{{- .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* The options that the templates of pando-sidecar take, as JSON, from (list $ SECRET). */}}
{{- define "pando.releaseOptions" }}
{{- $ := first . }}
{{- dict
  "env" ($.Values.env | default list)
  "securityContext" ($.Values.securityContext | default dict)
  "image" (include "pando.imageName" $)
  "pullPolicy" $.Values.image.pullPolicy
  "release" $.Release.Name
  "secret" (last .) | toJson }}
{{- end }}

{{/* Those options for a sidecar that the chart adds to a pod. */}}
{{- define "pando.sidecarOptions" }}
{{- $options := include "pando.releaseOptions" (list . .Values.tls.sidecarSecret) | fromJson }}
{{- with .Values.sidecar.resources }}{{ $_ := set $options "resources" . }}{{ end }}
{{- toJson $options }}
{{- end }}

{{/* From (list $ COMPONENT). */}}
{{- define "pando.selector" -}}
app.kubernetes.io/name: pando
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* From (list $ NAME COMPONENT). It ends with the labels, so that a caller can add more. */}}
{{- define "pando.metadata" -}}
{{- $ := first . -}}
name: {{ index . 1 | quote }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "pando.selector" (list $ (last .)) | nindent 2 }}
  {{- include "pando.entries" $.Values.commonLabels }}
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* A map's entries, each after a line break and indented by two. */}}
{{- define "pando.entries" }}
{{- range $key, $value := . }}
  {{ toJson $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
