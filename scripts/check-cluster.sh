#!/usr/bin/env bash
# Installs and operates the chart in the cluster that the current kubeconfig names, such as one from kind.
# It works in new namespaces named pando-check-*, and deletes them. docs/kubernetes.md says what the
# cluster needs.
#
#   PANDO_IMAGE   an image of this checkout that the cluster has or can pull; pando:0.1.0
#   PANDO_BIN     a directory with a `pando` for this machine, in place of a build
#
# Arguments go to pytest, which runs in tests/cluster.
set -euo pipefail
if [ -n "${PANDO_BIN:-}" ]; then
    PANDO_BIN=$(realpath -e "$PANDO_BIN")
fi
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/kubernetes-tools

source scripts/install.sh
from_pypi "$tools" tests/kubernetes/requirements.txt
hash helm 2>/dev/null || PATH=$PATH:$(from_conda_forge "$tools" kubernetes-helm=4.2.0)
hash kubectl 2>/dev/null || PATH=$PATH:$(from_conda_forge "$tools" kubernetes-client=1.34.3)
if [ -z "${PANDO_BIN:-}" ]; then
    cargo build --locked --bin pando
    PANDO_BIN=$target/debug
fi

context=$(kubectl config current-context)
echo "Checking the cluster of the context $context." >&2
cd tests/cluster
PANDO_BIN=$PANDO_BIN PANDO_IMAGE=${PANDO_IMAGE:-pando:0.1.0} PYTHONDONTWRITEBYTECODE=1 \
    PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 "$tools/bin/pytest" -p no:cacheprovider --quiet --exitfirst "$@"
