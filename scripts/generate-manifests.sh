#!/usr/bin/env bash
# Writes the plain manifests from the chart, into deploy/k8s or the directory given. Needs helm.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$checkout/deploy/k8s}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Building the example's dependency writes beside it.
cp -R "$checkout/helm/." "$scratch"
helm dependency build --skip-refresh "$scratch/examples/app" >/dev/null

chart() {
    helm template pando "$scratch/pando" -f "$scratch/examples/region.yaml" \
        --set admin.secret=pando-admin,monitoring.podMonitor=true \
        --set monitoring.rules=true,monitoring.dashboards=true \
        "${@/#/--show-only=templates/}"
}

app() {
    helm template counter "$scratch/examples/app"
}

# Drops what only Helm keeps true, and the namespace, which is kubectl's to give.
write() {
    mkdir -p "$(dirname "$out/$1")"
    {
        echo "# Generated from the chart by scripts/generate-manifests.sh."
        sed -e '/^# Source: /d' -e '/^ *$/d' -e '/^  namespace: /d' -e '/helm\.sh\/chart: /d' \
            -e '/managed-by: Helm$/d' -e '/^      annotations:$/,/checksum\/config: /d'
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
END
{
    cat <<'END'
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any-target
spec:
  template:
    spec:
END
    app | sed -n '/^      initContainers:/,/^      containers:/p' | sed '$d'
} | write sidecar/patch.yaml
