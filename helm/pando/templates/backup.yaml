{{- $backup := .Values.backup | default dict }}
{{- if or $backup.url $backup.claimName }}
{{- /* The kubelet would expand $(NAME). */}}
{{- $folder := printf "%s/" ($backup.url | default "/backups" | trimSuffix "/") | replace "$" "$$" }}
{{- $source := printf "%s%s" $folder ($backup.restoreName | default "" | replace "$" "$$") }}
{{- $jobs := dict
  "backup" (dict "schedule" $backup.schedule "args" (list "--out" $folder "--keep" ($backup.keep | default 7 | int | toString)))
  "restore" (dict "args" (list "--in" $source)) }}
{{- range $command, $job := $jobs }}
---
{{- /* One that is suspended only serves `kubectl create job --from`, so no upgrade ever restores. */}}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "pando.metadata" (list $ (printf "%s-%s" $.Release.Name $command) $command) | nindent 2 }}
spec:
  schedule: {{ $job.schedule | default "@yearly" | quote }}
  suspend: {{ empty $job.schedule }}
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      template:
        metadata:
          {{- include "pando.podMetadata" (list $ $command dict) | nindent 10 }}
        spec:
          {{- include "pando.podSpec" (list $ dict) | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: {{ $command }}
              args: {{ concat (list $command "--config" "admin.toml") $job.args | toJson }}
              {{- with $backup.envSecret }}
              envFrom:
                - secretRef: {name: {{ quote . }}}
              {{- end }}
              {{- include "pando.toolContainer" (list $ "admin" $backup.resources) | nindent 14 }}
                - {name: scratch, mountPath: /tmp}
                {{- if $backup.claimName }}
                - {name: backups, mountPath: /backups}
                {{- end }}
          volumes:
            {{- include "pando.adminVolumes" $ | nindent 12 }}
            - {name: scratch, emptyDir: {}}
            {{- with $backup.claimName }}
            - {name: backups, persistentVolumeClaim: {claimName: {{ quote . }}}}
            {{- end }}
{{- end }}
{{- end }}
