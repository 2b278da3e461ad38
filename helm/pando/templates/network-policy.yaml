{{- /* Never for an app's pods, which it would cut off from everything else. */}}
{{- if and .Values.networkPolicy.enabled (include "pando.runsSitePods" .) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "pando.metadata" (list . .Release.Name "site") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "pando.selector" (list . "site") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    # Peers are in other clusters, and prove themselves by certificate.
    - ports:
        - {protocol: UDP, port: {{ include "pando.quicPort" . }}}
    {{- /* An empty `from` would admit everyone. */}}
    {{- with .Values.networkPolicy.metricsFrom }}
    - from: {{ toJson . }}
      ports:
        - {protocol: TCP, port: {{ include "pando.metricsPort" $ }}}
    {{- end }}
  egress:
    # DNS, and peers on whichever ports a later plan gives them.
    - ports:
        - {protocol: UDP}
        - {protocol: TCP, port: 53}
{{- end }}
