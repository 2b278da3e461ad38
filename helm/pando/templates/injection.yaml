{{- /* Any value as a CEL literal. Without dyn(), the items of a list or map would need one type. */}}
{{- define "pando.cel" }}
{{- $items := list }}
{{- if kindIs "map" . }}
  {{- range $key, $value := . }}
    {{- $items = append $items (printf "%s: dyn(%s)" (toJson $key) (include "pando.cel" $value)) }}
  {{- end }}
  {{- printf "{%s}" (join ", " $items) }}
{{- else if kindIs "slice" . }}
  {{- range . }}{{ $items = append $items (printf "dyn(%s)" (include "pando.cel" .)) }}{{ end }}
  {{- printf "[%s]" (join ", " $items) }}
{{- else }}
  {{- toJson . }}
{{- end }}
{{- end }}

{{- /* The newest API of MutatingAdmissionPolicy that the cluster serves, if any. */}}
{{- define "pando.policyApi" }}
{{- $found := "" }}
{{- if include "pando.clusterServes" (list . "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy") }}
  {{- $found = "admissionregistration.k8s.io/v1beta1" }}
{{- end }}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}
  {{- $found = "admissionregistration.k8s.io/v1" }}
{{- end }}
{{- $found }}
{{- end }}

{{- if and (.Values.injection).enabled (include "pando.policyApi" .) }}
{{- $options := include "pando.sidecarOptions" . | fromJson }}
{{- $_ := set $options "gatesReadiness" (dig "gatesReadiness" true .Values.injection) }}
{{- $added := dict
  "initContainers" (include "pando.sidecar" $options | fromYamlArray)
  "volumes" (include "pando.volumes" $options | fromYamlArray) }}
{{- with .Values.image.pullSecrets }}
  {{- $secrets := list }}
  {{- range . }}{{ $secrets = append $secrets (dict "name" .) }}{{ end }}
  {{- $_ := set $added "imagePullSecrets" $secrets }}
{{- end }}
{{- $name := printf "pando-sidecar.%s.%s" .Release.Namespace .Release.Name }}
{{- $metadata := omit (include "pando.metadata" (list . $name "injection") | fromYaml) "namespace" }}
apiVersion: {{ include "pando.policyApi" . }}
kind: MutatingAdmissionPolicy
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  # An app without its sidecar would only fail later, and less clearly.
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
    objectSelector:
      matchLabels: {pando-sidecar: "true"}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  matchConditions:
    - name: has-no-sidecar
      expression: '!object.spec.?initContainers.orValue([]).exists(it, it.name == "pando")'
  mutations:
    {{- range $field, $items := $added }}
    {{- range $items }}
    {{- /* In front, so that the app's own init containers can use Redis. */}}
    {{- $item := include "pando.cel" . }}
    - patchType: JSONPatch
      jsonPatch:
        expression: |
          !has(object.spec.{{ $field }})
            ? [JSONPatch{op: "add", path: "/spec/{{ $field }}", value: [{{ $item }}]}]
            : object.spec.{{ $field }}.exists(it, it.name == {{ toJson .name }}) ? []
            : [JSONPatch{op: "add", path: "/spec/{{ $field }}/0", value: {{ $item }}}]
    {{- end }}
    {{- end }}
---
apiVersion: {{ include "pando.policyApi" . }}
kind: MutatingAdmissionPolicyBinding
metadata:
  {{- toYaml $metadata | nindent 2 }}
spec:
  policyName: {{ quote $name }}
{{- end }}
