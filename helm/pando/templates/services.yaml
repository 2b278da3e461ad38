{{- /* A stable address for each pod of the site. */}}
{{- if .Values.site.enabled }}
{{- $site := .Values.site }}
{{- $type := include "pando.isDemo" . | empty | ternary $site.service.type "ClusterIP" }}
{{- $sharesHost := include "pando.shardsShareHost" . }}
{{- range $shard := include "pando.sitePodCount" . | int | until }}
{{- $host := replace "{shard}" (toString $shard) $site.host }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "pando.metadata" (list $ (printf "%s-%d" $.Release.Name $shard) "site") | nindent 2 }}
  {{- $annotations := merge dict $site.service.annotations }}
  {{- if $site.service.externalDns }}
    {{- $_ := set $annotations "external-dns.alpha.kubernetes.io/hostname" $host }}
  {{- end }}
  {{- with $annotations }}
  annotations:
    {{- range $key, $value := . }}
    {{ toJson $key }}: {{ replace "{shard}" (toString $shard) $value | toJson }}
    {{- end }}
  {{- end }}
spec:
  type: {{ $type }}
  {{- if regexMatch "^[0-9.]+$" $host }}
  {{ eq $type "LoadBalancer" | ternary "loadBalancerIP" "clusterIP" }}: {{ quote $host }}
  {{- end }}
  {{- if eq $type "LoadBalancer" }}
  {{- /*
  A balancer cannot check UDP. Local gives it an HTTP check on the nodes, the healthCheckNodePort.
  Services that share an address but not their pods need Cluster.
  */}}
  externalTrafficPolicy: {{ if $sharesHost }}Cluster{{ else }}Local{{ end }}
  {{- with $site.service.loadBalancerClass }}
  loadBalancerClass: {{ quote . }}
  {{- end }}
  {{- with $site.service.sourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  {{- end }}
  # An empty site must be reached to be rebuilt, and one that waits its turn to stop still votes.
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: {{ printf "%s-%d" ($site.hostedBy | default $.Release.Name) $shard | quote }}
  ports:
    - name: quic
      protocol: UDP
      port: {{ if $sharesHost }}{{ add $site.port $shard }}{{ else }}{{ int $site.port }}{{ end }}
      targetPort: {{ include "pando.quicPort" $ }}
{{- end }}
{{- end }}
