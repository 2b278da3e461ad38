{{/*
The two templates for an app's chart: "pando.sidecar" is an item of initContainers, and
"pando.volumes" are items of volumes. Give both the same dict:

  image               required
  pullPolicy          IfNotPresent
  release             the pando release in the pod's namespace; "pando"
  secret              the certificate; "pando-sidecar", or "pando-site" with a dataVolume
  resources           the container's
  env                 more variables for it
  securityContext     in place of the container's, which meets the restricted standard
  gatesReadiness      whether the pod is unready while the sidecar lacks its quorums or, with a
                      dataVolume, while its site does not vote; true
  dataVolume          a volume claim template of the StatefulSet, which makes the sidecar a site too
  autoRebuild         whether that site rebuilds itself after losing its volume; true
  gracePeriodSeconds  what is left of the pod's once the app has stopped, for that site's turn; 30
*/}}

{{- define "pando.sidecar" -}}
{{- $options := include "pando.options" . | fromJson -}}
- name: pando
  # A native sidecar: it starts before the app and stops after it.
  restartPolicy: Always
  {{- include "pando.node" $options | nindent 2 }}
{{- end }}

{{- define "pando.volumes" -}}
{{- $options := include "pando.options" . | fromJson -}}
- name: pando-config
  configMap:
    name: {{ $options.release | quote }}
- name: pando-tls
  secret:
    secretName: {{ $options.secret | quote }}
{{- end }}

{{/* The dict with its defaults, as JSON. */}}
{{- define "pando.options" -}}
{{- if not (and (kindIs "map" .) (hasKey . "image") (kindIs "string" .image) .image) }}
  {{- fail "Pando's templates need an image: pass them a dict such as (dict \"image\" \"pando:0.1.0\")" }}
{{- end }}
{{- $options := dict
  "image" ""
  "pullPolicy" "IfNotPresent"
  "release" "pando"
  "secret" (.dataVolume | empty | ternary "pando-sidecar" "pando-site")
  "resources" (dict "requests" (dict "cpu" "100m" "memory" "128Mi") "limits" (dict "memory" "1Gi"))
  "env" list
  "securityContext" dict
  "autoRebuild" true
  "gracePeriodSeconds" 30
  "gatesReadiness" true
  "dataVolume" "" }}
{{- range $name, $value := . }}
  {{- if not (hasKey $options $name) }}
    {{- fail (printf "Pando's templates have no option %q; choose from %s" $name (keys $options | sortAlpha | join ", ")) }}
  {{- end }}
  {{- $kind := kindOf (get $options $name) }}
  {{- $isNumber := has (kindOf $value) (list "int64" "float64") }}
  {{- if not (or (kindIs $kind $value) (and (eq $kind "int") $isNumber)) }}
    {{- fail (printf "Pando's option %s is a %s; give a %s" $name (kindOf $value) $kind) }}
  {{- end }}
  {{- $_ := set $options $name $value }}
{{- end }}
{{- toJson $options }}
{{- end }}
