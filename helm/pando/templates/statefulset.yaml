{{- if include "pando.runsSitePods" . }}
{{- $site := .Values.site }}
{{- $options := include "pando.releaseOptions" (list . .Values.tls.siteSecret) | fromJson }}
{{- $node := dict "dataVolume" "data" "gatesReadiness" true "resources" $site.resources "regionPerPod" (include "pando.isDemo" .) }}
{{- $grace := $site.gracePeriodSeconds | default 180 | int }}
{{- $_ := set $node "gracePeriodSeconds" $grace }}
{{- $_ := set $node "autoRebuild" (dig "autoRebuild" true $site) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "pando.metadata" (list . .Release.Name "site") | nindent 2 }}
spec:
  serviceName: {{ .Release.Name | quote }}
  replicas: {{ include "pando.sitePodCount" . }}
  podManagementPolicy: Parallel
  # Time for a restarted pod to open its store and be dialled again before the next one goes.
  minReadySeconds: 15
  selector:
    matchLabels:
      {{- include "pando.selector" (list . "site") | nindent 6 }}
  template:
    metadata:
      {{- /* Not of the plan or the certificates, which a site picks up while it runs. */}}
      {{- $checksum := dict "checksum/config" (include "pando.siteConfig" . | sha256sum) }}
      {{- include "pando.podMetadata" (list . "site" $checksum) | nindent 6 }}
    spec:
      {{- include "pando.podSpec" (list . $site) | nindent 6 }}
      terminationGracePeriodSeconds: {{ $grace }}
      {{- with $site.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "pando.selector" (list $ "site") | nindent 14 }}
        {{- end }}
      containers:
        - name: pando
          {{- include "pando.node" (merge $node $options) | nindent 10 }}
      volumes:
        {{- include "pando.volumes" $options | nindent 8 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $site.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ $site.storage.size | quote }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "pando.metadata" (list . .Release.Name "site") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "pando.selector" (list . "site") | nindent 4 }}
  ports:
    - {name: quic, port: {{ include "pando.quicPort" . }}, protocol: UDP}
{{- end }}
