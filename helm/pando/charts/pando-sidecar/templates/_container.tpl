{{/* The fields of a container that runs `pando serve`, from the result of "pando.options". */}}
{{- define "pando.node" -}}
{{- $isSite := not (empty .dataVolume) -}}
{{ include "pando.image" . }}
args: [serve, --config, /etc/pando/config/{{ ternary "site" "sidecar" $isSite }}.toml]
env:
  {{- include "pando.deploymentVariable" . | nindent 2 }}
  {{- if .regionPerPod }}
  - name: POD_INDEX
    {{- include "pando.podIndex" . | nindent 4 }}
  - name: PANDO_REGION
    value: demo-$(POD_INDEX)
  {{- else }}
  - name: PANDO_REGION
    valueFrom:
      configMapKeyRef: {name: {{ .release | quote }}, key: region}
  {{- if $isSite }}
  - name: PANDO_SITE_SHARD
    {{- include "pando.podIndex" . | nindent 4 }}
  {{- end }}
  {{- end }}
  {{- /* Not in the config, where an older image that restarts during an upgrade would refuse them. */}}
  {{- if $isSite }}
  - {name: PANDO_SITE_AUTO_REBUILD, value: {{ quote .autoRebuild }}}
  # Ten seconds of the grace period are left for stopping.
  - {name: PANDO_SITE_STOP_WAIT_S, value: {{ sub .gracePeriodSeconds 10 | max 0 | quote }}}
  {{- end }}
  {{- range .env }}
  - {{ toJson . }}
  {{- end }}
ports:
  - {name: pando-metrics, containerPort: {{ include "pando.metricsPort" . }}, protocol: TCP}
  {{- if $isSite }}
  - {name: pando-quic, containerPort: {{ include "pando.quicPort" . }}, protocol: UDP}
  {{- end }}
{{- /* The probes that kill ask only whether the process lives, so a WAN outage restarts nothing. */}}
startupProbe:
  httpGet: {path: /healthz, port: {{ include "pando.metricsPort" . }}}
  periodSeconds: 1
  failureThreshold: 60
livenessProbe:
  httpGet: {path: /healthz, port: {{ include "pando.metricsPort" . }}}
  timeoutSeconds: 5
  failureThreshold: 6
{{- if and $isSite .gatesReadiness }}
# Ready while it votes, and before the deployment's first start, which `helm install --wait` precedes.
readinessProbe:
  httpGet: {path: "/readyz?for=site-pod", port: {{ include "pando.metricsPort" . }}}
  periodSeconds: 1
  timeoutSeconds: 3
{{- else if .gatesReadiness }}
readinessProbe:
  httpGet: {path: /readyz, port: {{ include "pando.metricsPort" . }}}
  periodSeconds: 5
  timeoutSeconds: 3
{{- end }}
resources:
  {{- toYaml .resources | nindent 2 }}
volumeMounts:
  {{- include "pando.mounts" . | nindent 2 }}
  {{- if $isSite }}
  - {name: {{ .dataVolume | quote }}, mountPath: /var/lib/pando}
  {{- end }}
{{- end }}

{{/* What every container of the image has. It meets the restricted Pod Security Standard. */}}
{{- define "pando.image" -}}
image: {{ .image | quote }}
imagePullPolicy: {{ .pullPolicy | quote }}
terminationMessagePolicy: FallbackToLogsOnError
{{- with .securityContext }}
securityContext: {{ toJson . }}
{{- else }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}
{{- end }}

{{/* Whole directories: a subPath mount would never see a renewed certificate. */}}
{{- define "pando.mounts" -}}
- {name: pando-config, mountPath: /etc/pando/config, readOnly: true}
- {name: pando-tls, mountPath: /etc/pando/tls, readOnly: true}
{{- end }}

{{- define "pando.deploymentVariable" -}}
- name: PANDO_DEPLOYMENT
  valueFrom:
    configMapKeyRef: {name: {{ .release | quote }}, key: deployment}
{{- end }}

{{- define "pando.podIndex" -}}
valueFrom:
  fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
{{- end }}

{{/* Probes give the number: not every kubelet finds a port of an init container by name. */}}
{{- define "pando.metricsPort" }}9379{{ end }}

{{- define "pando.quicPort" }}7000{{ end }}
