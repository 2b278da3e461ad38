{{- define "pando.monitoringMetadata" }}
{{- $ := first . }}
{{- $metadata := include "pando.metadata" (list $ (index . 1) "monitoring") | fromYaml }}
{{- $_ := mergeOverwrite $metadata.labels (last .) $.Values.monitoring.labels }}
{{- toYaml $metadata }}
{{- end }}

{{- if and .Values.monitoring.podMonitor (include "pando.clusterServes" (list . "monitoring.coreos.com/v1/PodMonitor")) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "pando.monitoringMetadata" (list . .Release.Name dict) | nindent 2 }}
spec:
  # The port's name picks the pods, so an app's needs no label.
  selector: {}
  podMetricsEndpoints:
    - port: pando-metrics
      interval: 15s
      # Keeps Pando's `region` where the cluster gives targets one of its own.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: pando}
{{- end }}

{{- if and .Values.monitoring.rules (include "pando.clusterServes" (list . "monitoring.coreos.com/v1/PrometheusRule")) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "pando.monitoringMetadata" (list . .Release.Name dict) | nindent 2 }}
spec:
  {{- .Files.Get "monitoring/rules.yaml" | trim | nindent 2 }}
  {{- if (.Values.backup).schedule }}

    - name: pando-backup-schedule
      rules:
        - record: namespace:pando_backup_max_age:seconds
          expr: vector({{ .Values.backup.maxAgeHours | default 26 | int }} * 3600)
          labels: {namespace: {{ quote .Release.Namespace }}}
  {{- end }}
{{- end }}

{{- if .Values.monitoring.dashboards }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "pando.monitoringMetadata" (list . (printf "%s-dashboards" .Release.Name) (dict "grafana_dashboard" "1")) | nindent 2 }}
data:
  {{- (.Files.Glob "monitoring/*.json").AsConfig | nindent 2 }}
{{- end }}
