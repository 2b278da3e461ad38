{{- /* `pando start` lets sites vote only if all are empty, so it never admits a lost volume. */}}
{{- define "pando.startSpec" -}}
{{- $ := first . -}}
backoffLimit: 2
template:
  metadata:
    {{- include "pando.podMetadata" (list $ "first-start" dict) | nindent 4 }}
  spec:
    {{- include "pando.podSpec" (list $ dict) | nindent 4 }}
    restartPolicy: Never
    containers:
      - name: start
        args: [start, --config, admin.toml, --wait, {{ last . | quote }}]
        {{- include "pando.toolContainer" (list $ "admin" $.Values.admin.resources) | nindent 8 }}
    volumes:
      {{- include "pando.adminVolumes" $ | nindent 6 }}
{{- end }}

{{- /* An upgrade removes the Job, but not while it still waits for the sites. */}}
{{- define "pando.awaitsStart" }}
{{- if include "pando.adminSecret" . }}
  {{- $awaits := and .Values.admin.startOnInstall (include "pando.isFirstInstall" .) | default "" }}
  {{- range (lookup "batch/v1" "Job" .Release.Namespace "").items }}
    {{- if and (hasPrefix (printf "%s-start-" $.Release.Name) .metadata.name) (not .status.succeeded) }}
      {{- $awaits = "true" }}
    {{- end }}
  {{- end }}
  {{- $awaits }}
{{- end }}
{{- end }}

{{- if or .Values.admin.firstStart (and (include "pando.isDemo" .) (include "pando.isFirstInstall" .)) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "pando.metadata" (list . (printf "%s-first-start" .Release.Name) "first-start") | nindent 2 }}
  annotations:
    helm.sh/hook: post-install{{ if or .Values.admin.firstStart .Release.IsUpgrade }},post-upgrade{{ end }}
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  ttlSecondsAfterFinished: 3600
  {{- /* Within the five minutes that Helm waits for a hook. */}}
  {{- include "pando.startSpec" (list . 240) | nindent 2 }}
{{- else if include "pando.awaitsStart" . }}
{{- /* Not a hook, since other regions and DNS records may follow within a week. */}}
{{- $spec := include "pando.startSpec" (list . 604800) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed, only replaced by one of another name. */}}
  {{- $name := printf "%s-start-%s" .Release.Name (sha256sum $spec | trunc 8) }}
  {{- include "pando.metadata" (list . $name "first-start") | nindent 2 }}
spec:
  {{- $spec | nindent 2 }}
{{- end }}
