{{/* What the chart's pods have in common. */}}

{{/* From (list $ COMPONENT ANNOTATIONS). */}}
{{- define "pando.podMetadata" -}}
{{- $ := first . -}}
labels:
  {{- include "pando.selector" (list $ (index . 1)) | nindent 2 }}
  {{- /* Istio does not proxy UDP, and its proxy can keep a finished pod running. */}}
  {{- $labels := merge dict ($.Values.podLabels | default dict) ($.Values.commonLabels | default dict) (dict "sidecar.istio.io/inject" "false") }}
  {{- include "pando.entries" $labels }}
{{- with merge dict (last .) ($.Values.podAnnotations | default dict) }}
annotations:
  {{- include "pando.entries" . }}
{{- end }}
{{- end }}

{{- define "pando.serviceAccountName" }}
{{- with .Values.serviceAccount }}{{ .name | default (.create | empty | ternary "" $.Release.Name) }}{{ end }}
{{- end }}

{{/* From (list $ OWN), where OWN may say where the pod runs. */}}
{{- define "pando.podSpecWithoutAccount" -}}
{{- $ := first . -}}
{{- $own := last . -}}
automountServiceAccountToken: false
enableServiceLinks: false
{{- with $.Values.podSecurityContext }}
securityContext: {{ toJson . }}
{{- else }}
securityContext:
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
{{- end }}
{{- with $.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $field := list "nodeSelector" "tolerations" "affinity" }}
{{- with get $own $field | default (get $.Values $field) }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* Likewise. */}}
{{- define "pando.podSpec" -}}
{{ include "pando.podSpecWithoutAccount" . }}
{{- with include "pando.serviceAccountName" (first .) }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- end }}

{{/* For a hook that runs while the release's own objects may not exist. */}}
{{- define "pando.hookPodSpec" -}}
{{ include ((.Values.serviceAccount).create | empty | ternary "pando.podSpec" "pando.podSpecWithoutAccount") (list . dict) }}
restartPolicy: Never
{{- end }}

{{/* A container that only shows that the image runs. */}}
{{- define "pando.versionContainer" -}}
- name: version
  args: [--version]
  {{- include "pando.image" (include "pando.sidecarOptions" . | fromJson) | nindent 2 }}
  {{- include "pando.toolResources" .Values.admin.resources | nindent 2 }}
{{- end }}

{{/* The fields of a container for `pando`'s commands, from (list $ ROLE RESOURCES). They end with its mounts. */}}
{{- define "pando.toolContainer" -}}
{{- $ := first . -}}
{{- $options := include "pando.sidecarOptions" $ | fromJson -}}
{{ include "pando.image" $options }}
env:
  {{- include "pando.deploymentVariable" $options | nindent 2 }}
  {{- if eq (index . 1) "sidecar" }}
  - name: PANDO_REGION
    valueFrom:
      configMapKeyRef: {name: {{ $.Release.Name | quote }}, key: region}
  {{- end }}
  {{- range $options.env }}
  - {{ toJson . }}
  {{- end }}
{{ include "pando.toolResources" (last .) }}
workingDir: /etc/pando/config
volumeMounts:
  {{- include "pando.mounts" $ | nindent 2 }}
{{- end }}

{{- define "pando.adminVolumes" }}
{{- include "pando.volumes" (include "pando.releaseOptions" (list . (include "pando.adminSecret" .)) | fromJson) }}
{{- end }}

{{- define "pando.toolResources" -}}
{{- with . -}}
resources: {{ toJson . }}
{{- else -}}
resources:
  requests: {cpu: 10m, memory: 64Mi}
  limits: {memory: 1Gi}
{{- end }}
{{- end }}
