{{- /* An idle pod for the operator's commands, for sites that only the cluster reaches. */}}
{{- if include "pando.adminSecret" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "pando.metadata" (list . (printf "%s-admin" .Release.Name) "admin") | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels:
      {{- include "pando.selector" (list . "admin") | nindent 6 }}
  template:
    metadata:
      {{- include "pando.podMetadata" (list . "admin" dict) | nindent 6 }}
    spec:
      {{- include "pando.podSpec" (list . dict) | nindent 6 }}
      # As process 1, sleep ignores SIGTERM.
      terminationGracePeriodSeconds: 1
      containers:
        - name: admin
          command: [sleep, infinity]
          {{- include "pando.toolContainer" (list . "admin" .Values.admin.resources) | nindent 10 }}
            - {name: scratch, mountPath: /tmp}
      volumes:
        {{- include "pando.adminVolumes" . | nindent 8 }}
        - {name: scratch, emptyDir: {}}
{{- end }}
