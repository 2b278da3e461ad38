{{- if include "pando.runsSitePods" . }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "pando.metadata" (list . .Release.Name "site") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "pando.selector" (list . "site") | nindent 6 }}
{{- end }}
