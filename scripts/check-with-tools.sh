#!/usr/bin/env bash
# The checks that need more than Rust. On Debian or Ubuntu with micromamba it installs what is missing.
set -euo pipefail
cd "$(dirname "$0")/.."

export TOOLS=${CARGO_TARGET_DIR:-$PWD/target}/tools
source scripts/install.sh
from_debian redis-cli:redis-tools redis-server:redis-server etcd:etcd-server shellcheck:shellcheck strace:strace npm:npm \
    faketime:faketime prometheus-redis-exporter:prometheus-redis-exporter qemu-x86_64:qemu-user curl:curl
from_pypi "$TOOLS" tests/clients/requirements.txt
cp tests/clients/*.* "$TOOLS"
npm install --prefix "$TOOLS" --no-audit --no-fund --silent
REDIS_SERVER=$(from_conda_forge "$TOOLS" redis-server=8.8.0)/redis-server
FAKETIME_LIBRARY=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1)
WEED=$(from_conda_forge "$TOOLS" seaweedfs=4.18)/weed
export REDIS_SERVER FAKETIME_LIBRARY WEED

shellcheck --external-sources .ci/run .ci/cluster scripts/*.sh
"$TOOLS/bin/ruff" check --no-cache tests/clients
"$TOOLS/node_modules/.bin/oxlint" --deny-warnings tests/clients
# Advisories are left out, since their database needs the network.
cargo fetch --locked
"$(from_conda_forge "$TOOLS" cargo-deny=0.19.0)/cargo-deny" --locked --offline check bans licenses sources
cargo test --test blackbox --test power_cuts -- --ignored
