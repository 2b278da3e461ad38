#!/usr/bin/env bash
# Writes the plain manifests from the chart, into deploy/k8s or the directory given. Needs helm.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$checkout/deploy/k8s}

chart() {
    helm template pando "$checkout/helm/pando" -f "$checkout/helm/examples/region.yaml" \
        --set admin.secret=pando-admin,monitoring.podMonitor=true \
        --set monitoring.rules=true,monitoring.dashboards=true \
        "${@/#/--show-only=templates/}"
}

app() {
    helm template counter "$checkout/helm/examples/app"
}

# Drops what only Helm keeps true, and the namespace, which is kubectl's to give.
write() {
    mkdir -p "$(dirname "$out/$1")"
    {
        echo "# Generated from the chart by scripts/generate-manifests.sh."
        sed -e '/^# Source: /d' -e '/^ *$/d' -e '/^  namespace: /d' -e '/helm\.sh\/chart: /d' \
            -e '/managed-by: Helm$/d' -e '/^      annotations:$/,/checksum\/config": /d'
    } >"$out/$1"
}

for role in admin sidecar site; do
    chart configmap.yaml | sed -n "/^  $role.toml: |/,/^  [a-z]/s/^    //p" | write "config/$role.toml"
done
chart statefulset.yaml services.yaml disruption-budget.yaml network-policy.yaml | write site.yaml
chart admin.yaml | write admin.yaml
chart monitoring.yaml | write monitoring.yaml
app | write app.yaml

write sidecar/kustomization.yaml <<'END'
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: patch.yaml
    target:
      kind: Deployment|StatefulSet|DaemonSet|Job
      labelSelector: pando-sidecar=true
  - path: cron-job-patch.yaml
    target:
      kind: CronJob
      labelSelector: pando-sidecar=true
END
sidecar=$(app | sed -n '/^      initContainers:/,/^      containers:/p' | sed '$d')
write sidecar/patch.yaml <<END
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any-target
spec:
  template:
    spec:
$sidecar
END
write sidecar/cron-job-patch.yaml <<END
apiVersion: batch/v1
kind: CronJob
metadata:
  name: any-target
spec:
  jobTemplate:
    spec:
      template:
        spec:
    ${sidecar//$'\n'/$'\n'    }
END
