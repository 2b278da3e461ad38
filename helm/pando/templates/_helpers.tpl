{{/* Templates that answer yes or no give "true" or nothing. */}}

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
{{- .Values.admin.secret | default (include "pando.isDemo" . | empty | ternary "" "pando-admin") }}
{{- end }}

{{- define "pando.imageName" }}
{{- .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* The options that the templates of pando-sidecar take, as JSON, from (list $ SECRET). */}}
{{- define "pando.releaseOptions" }}
{{- $ := first . }}
{{- dict
  "image" (include "pando.imageName" $)
  "pullPolicy" $.Values.image.pullPolicy
  "release" $.Release.Name
  "secret" (last .) | toJson }}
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
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* From (list $ COMPONENT). */}}
{{- define "pando.podLabels" -}}
{{ include "pando.selector" . }}
# Istio does not proxy UDP, and its proxy can keep a finished pod running.
sidecar.istio.io/inject: "false"
{{- end }}

{{- define "pando.podSpec" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The fields of a container that holds the operator's certificate. They end with its mounts. */}}
{{- define "pando.adminContainer" -}}
{{- $options := include "pando.releaseOptions" (list . (include "pando.adminSecret" .)) | fromJson -}}
{{ include "pando.image" $options }}
env:
  {{- include "pando.deploymentVariable" $options | nindent 2 }}
{{ include "pando.toolResources" . }}
workingDir: /etc/pando/config
volumeMounts:
  {{- include "pando.mounts" . | nindent 2 }}
{{- end }}

{{- define "pando.adminVolumes" }}
{{- include "pando.volumes" (include "pando.releaseOptions" (list . (include "pando.adminSecret" .)) | fromJson) }}
{{- end }}

{{- define "pando.toolResources" -}}
resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 1Gi}
{{- end }}
