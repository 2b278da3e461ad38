{{- if include "pando.isDemo" . }}
{{- $names := dict
  .Values.tls.siteSecret (list "demo0.site.pando" "demo1.site.pando" "demo2.site.pando")
  .Values.tls.sidecarSecret (list "demo.sidecar.pando")
  (include "pando.adminSecret" .) (list "admin.pando") }}

{{- /* An upgrade keeps the certificates. The CA's key is not kept, so if one is gone all are new. */}}
{{- $data := dict }}
{{- range $secret, $_ := $names }}
  {{- with (lookup "v1" "Secret" $.Release.Namespace $secret).data }}
    {{- $_ := set $data $secret . }}
  {{- end }}
{{- end }}
{{- if ne (len $data) (len $names) }}
  {{- $ca := genCA "Pando demo" 3650 }}
  {{- range $secret, $dnsNames := $names }}
    {{- $issued := genSignedCert (first $dnsNames) nil $dnsNames 3650 $ca }}
    {{- $_ := set $data $secret (dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $issued.Cert) "tls.key" (b64enc $issued.Key)) }}
  {{- end }}
{{- end }}

{{- range $secret, $files := $data }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "pando.metadata" (list $ $secret "certificate") | nindent 2 }}
type: kubernetes.io/tls
data:
  {{- toYaml $files | nindent 2 }}
{{- end }}
{{- end }}
