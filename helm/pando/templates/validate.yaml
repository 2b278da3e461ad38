{{- /* What values.schema.json cannot say. It renders nothing, and fails with every problem at once. */}}
{{- $problems := list }}
{{- $site := .Values.site }}
{{- $tls := .Values.tls }}
{{- $backup := .Values.backup | default dict }}
{{- $generated := "pass the region's file from `pando init --helm` with -f" }}

{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$" .Release.Name) }}
  {{- $problems = append $problems "the release's name cannot name a Service; use up to 40 lower-case letters, digits and hyphens that start with a letter, such as pando" }}
{{- end }}

{{- if include "pando.isDemo" . }}
  {{- if or .Values.deployment .Values.region .Values.regionSlug $site.host }}
    {{- $problems = append $problems (printf "plan is empty, but a deployment, region or host is set; %s, or set none of them for the demo" $generated) }}
  {{- end }}
  {{- if or (not $site.enabled) (ne (int $site.replicas) 1) $site.hostedBy $tls.issuerRef $tls.ca }}
    {{- $problems = append $problems (printf "the demo has three sites and a CA of its own; to set site.enabled, site.replicas, site.hostedBy, tls.issuerRef or tls.ca, %s" $generated) }}
  {{- end }}
  {{- if eq $tls.siteSecret $tls.sidecarSecret }}
    {{- $problems = append $problems "the demo makes a Secret for each role; give tls.siteSecret and tls.sidecarSecret different names" }}
  {{- end }}
{{- else }}
  {{- range list "deployment" "region" "regionSlug" }}
    {{- if not (get $.Values .) }}
      {{- $problems = append $problems (printf "%s is empty; %s" . $generated) }}
    {{- end }}
  {{- end }}
  {{- if not (regexMatch "(?im)^\\s*\\[?\\s*\"?addresses" .Values.plan) }}
    {{- $problems = append $problems "plan has no [addresses]; add each site's host:port, and give the plan's text rather than its path, as --set-file plan=FILE does" }}
  {{- end }}
  {{- if $site.enabled }}
    {{- if not $site.host }}
      {{- $problems = append $problems "site.host is empty; give the host of this site's address in the plan, or set site.enabled=false" }}
    {{- else if regexMatch "^(localhost|127\\.[0-9.]+|\\[?::1\\]?)$" $site.host }}
      {{- $problems = append $problems "site.host is a loopback address, which no other pod reaches; give the plan an address that every region reaches" }}
    {{- end }}
    {{- $shards := regexFind "(?im)^\\s*shards\\s*=\\s*[0-9]+" .Values.plan | regexFind "[0-9]+" | int }}
    {{- if lt (int $site.replicas) $shards }}
      {{- $problems = append $problems (printf "the plan has %d shards, so a smaller site.replicas would leave keys without a pod; set site.replicas=%d" $shards $shards) }}
    {{- end }}
    {{- if and (include "pando.shardsShareHost" .) (or (eq $site.service.type "ClusterIP") (gt (add $site.port $site.replicas) 65536)) }}
      {{- $problems = append $problems "the shards cannot share site.host, which takes a LoadBalancer and a port for each; put {shard} in the host, here and in the plan" }}
    {{- end }}
  {{- else if $site.hostedBy }}
    {{- $problems = append $problems "site.hostedBy is set in a release without a site; remove it, or set site.enabled=true" }}
  {{- end }}
  {{- range $name, $value := dict "admin.firstStart" .Values.admin.firstStart "admin.startOnInstall" .Values.admin.startOnInstall "backup" (or $backup.url $backup.claimName) }}
    {{- if and $value (not (include "pando.adminSecret" $)) }}
      {{- $problems = append $problems (printf "%s needs the operator's certificate; set it in the operator's region, or apply admin.secrets.yaml and set admin.secret=pando-admin" $name) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- if has (include "pando.adminSecret" .) (list $tls.siteSecret $tls.sidecarSecret) }}
  {{- $problems = append $problems "admin.secret is also a node's Secret, so that node could change the plan; give it a Secret of its own" }}
{{- end }}
{{- if and $site.service.sourceRanges (ne $site.service.type "LoadBalancer") }}
  {{- $problems = append $problems "site.service.sourceRanges limits only a load balancer; remove it, or set site.service.type=LoadBalancer" }}
{{- end }}
{{- if and $site.service.externalDns $site.enabled (or (not $site.host) (regexMatch "^[0-9.]+$|:" $site.host)) }}
  {{- $problems = append $problems "site.service.externalDns needs a DNS name in site.host; remove it, or give the plan names" }}
{{- end }}
{{- if and $backup.url $backup.claimName }}
  {{- $problems = append $problems "backups go to one place; set backup.url or backup.claimName, not both" }}
{{- else if and $backup.schedule (not (or $backup.url $backup.claimName)) }}
  {{- $problems = append $problems "backup.schedule has nowhere to write; set backup.url or backup.claimName" }}
{{- end }}
{{- if and (.Values.injection).enabled (not (include "pando.policyApi" .)) }}
  {{- $problems = append $problems "the cluster does not serve MutatingAdmissionPolicy; set injection.enabled=false, and add the sidecar with the library chart or the Kustomize component" }}
{{- end }}
{{- range $labels := list .Values.commonLabels .Values.podLabels }}
  {{- range $key, $_ := $labels }}
    {{- if regexMatch "^(app.kubernetes.io/(name|instance|component|version|managed-by)|helm.sh/chart|pando-sidecar)$" $key }}
      {{- $problems = append $problems (printf "the label %s is the chart's own; remove it from commonLabels and podLabels" $key) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- if and $tls.issuerRef $tls.initialSecrets }}
  {{- $problems = append $problems "cert-manager fills the Secrets; pass REGION.values.yaml in place of REGION.install.yaml" }}
{{- end }}
{{- if contains "PRIVATE KEY" ($tls.revoked | default "") }}
  {{- $problems = append $problems "tls.revoked holds a private key, and goes into a ConfigMap; give certificates only" }}
{{- else if and $tls.revoked (not (regexMatch "-----BEGIN CERTIFICATE-----|^#" $tls.revoked)) }}
  {{- $problems = append $problems "tls.revoked holds no certificate in PEM; give the text rather than its path, as --set-file tls.revoked=FILE does" }}
{{- end }}
{{- if and $tls.issuerRef (not $tls.issuerRef.name) }}
  {{- $problems = append $problems "tls.issuerRef names no issuer; set tls.issuerRef.name" }}
{{- end }}
{{- if and $tls.issuerRef (not $tls.ca) }}
  {{- $problems = append $problems "tls.issuerRef needs tls.ca, since cert-manager's ca.crt cannot hold both CAs of a rotation; add --set-file tls.ca=ca.pem" }}
{{- end }}
{{- if contains "PRIVATE KEY" $tls.ca }}
  {{- $problems = append $problems "tls.ca holds a private key, and goes into a ConfigMap; give certificates only" }}
{{- else if and $tls.ca (not (contains "-----BEGIN CERTIFICATE-----" $tls.ca)) }}
  {{- $problems = append $problems "tls.ca holds no certificate in PEM; give the text rather than its path, as --set-file tls.ca=FILE does" }}
{{- end }}

{{- /* `helm upgrade --set` forgets the earlier values, which would turn a region into the demo. */}}
{{- with (lookup "v1" "ConfigMap" .Release.Namespace .Release.Name).data }}
  {{- if and .deployment (ne .deployment (include "pando.deployment" $)) }}
    {{- $problems = append $problems (printf "this release belongs to deployment %q, but the values are for %q; %s, or uninstall it first" .deployment (include "pando.deployment" $) $generated) }}
  {{- else if and .region $.Values.region (ne .region $.Values.region) }}
    {{- $problems = append $problems (printf "this release belongs to region %q, but the values are for %q; check the kube context" .region $.Values.region) }}
  {{- end }}
  {{- $recorded := get . "plan.toml" | regexFind "(?im)^\\s*shards\\s*=\\s*[0-9]+" | regexFind "[0-9]+" | int }}
  {{- if and $site.enabled (lt (int $site.replicas) $recorded) }}
    {{- $problems = append $problems (printf "the release's plan has %d shards; keep site.replicas=%d, and to shrink, apply and record the smaller plan before you lower it" $recorded $recorded) }}
  {{- end }}
{{- end }}

{{- if $problems }}
  {{- fail (printf "wrong values:\n- %s" (join "\n- " $problems)) }}
{{- end }}
