#!/usr/bin/env bash
# Checks the chart, the plain manifests and the monitoring without a cluster. It runs their pods for
# what scripts/check-cluster.sh cannot ask of every cluster, such as enforcing a NetworkPolicy.
# On Debian or Ubuntu with micromamba it installs what is missing. It needs root or sudo, for namespaces.
# PANDO_BIN names a directory of binaries to use in place of a build. Arguments go to pytest.
set -euo pipefail
if [ -n "${PANDO_BIN:-}" ]; then
    PANDO_BIN=$(realpath -e "$PANDO_BIN")
fi
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/kubernetes-tools
PATH=$PATH:/usr/sbin

source scripts/install.sh
from_debian redis-cli:redis-tools openssl:openssl prometheus:prometheus ip:iproute2 nft:nftables ps:procps
from_pypi "$tools" tests/kubernetes/requirements.txt
helm3=$(from_conda_forge "$tools" kubernetes-helm=3.19.0)
helm4=$(from_conda_forge "$tools" kubernetes-helm=4.2.0)
kubectl=$(from_conda_forge "$tools" kubernetes-client=1.34.3)
ln -sf "$helm3/helm" "$tools/bin/helm3"
ln -sf "$helm4/helm" "$tools/bin/helm4"
ln -sf "$helm4/helm" "$kubectl/kubectl" "$tools/bin"

if [ -z "${PANDO_BIN:-}" ]; then
    cargo build --locked --bins
    PANDO_BIN=$target/debug
fi

"$tools/bin/ruff" check --no-cache tests/kubernetes tests/cluster
"$tools/bin/ruff" format --no-cache --check --quiet tests/kubernetes tests/cluster
# The tests get a network of their own with no way out, and no process outlives them.
"${as_root[@]}" unshare --net --pid --mount-proc --kill-child \
    env PATH="$tools/bin:$PATH" PANDO_BIN="$PANDO_BIN" PYTHONDONTWRITEBYTECODE=1 \
    PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -p no:cacheprovider --quiet tests/kubernetes "$@"
