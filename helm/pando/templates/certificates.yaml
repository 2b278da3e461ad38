{{- if .Values.tls.issuerRef }}
{{- $sidecar := printf "%s.sidecar.pando" .Values.regionSlug }}
{{- $names := dict .Values.tls.sidecarSecret (list $sidecar) }}
{{- if .Values.site.enabled }}
  {{- $_ := set $names .Values.tls.siteSecret (list (printf "%s.site.pando" .Values.regionSlug) $sidecar) }}
{{- end }}
{{- with include "pando.adminSecret" . }}
  {{- $_ := set $names . (list "admin.pando") }}
{{- end }}
{{- range $secret, $dnsNames := $names }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "pando.metadata" (list $ $secret "certificate") | nindent 2 }}
spec:
  secretName: {{ quote $secret }}
  dnsNames: {{ toJson $dnsNames }}
  usages: [digital signature, client auth, server auth]
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Always}
  issuerRef: {{ toJson $.Values.tls.issuerRef }}
{{- end }}
{{- end }}
