{{- /*
Refuses to remove a pod that the plan in effect has keys in. A rollback renders nothing anew, so only
a hook of the revision that it returns to can check.
*/}}
{{- if not (include "pando.isDemo" .) }}
{{- $pods := .Values.site.enabled | ternary (int .Values.site.replicas) 0 }}
{{- /* A tool that only renders the chart can look nothing up, and runs the hook even before the first install. */}}
{{- $removesPod := or (include "pando.isFirstInstall" .) (lookup "v1" "Service" .Release.Namespace (printf "%s-%d" .Release.Name $pods)) }}
{{- $container := include "pando.toolContainer" (list . "sidecar" .Values.admin.resources) | fromYaml }}
{{- range slice $container.env 0 2 }}
  {{- $_ := set .valueFrom.configMapKeyRef "optional" true }}
{{- end }}
{{- $volumes := include "pando.volumes" (include "pando.sidecarOptions" . | fromJson) | fromYamlArray }}
{{- range $volumes }}{{ $_ := set (.configMap | default .secret) "optional" true }}{{ end }}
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
            - '[ "$(cat replicas || echo 0)" -le $0 ] || exec pando chart-check --config sidecar.toml shards $0'
            - {{ quote $pods }}
          {{- toYaml $container | nindent 10 }}
      volumes:
        {{- toYaml $volumes | nindent 8 }}
{{- end }}
