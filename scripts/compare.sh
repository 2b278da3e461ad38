#!/usr/bin/env bash
# Measures Pando beside etcd and Redis; its arguments go to `pando-loadtest compare`.
# On Debian or Ubuntu it installs what is missing.
set -euo pipefail
root=$(dirname "$0")/..

# shellcheck source=scripts/install.sh
source "$root/scripts/install.sh"
from_debian etcd:etcd-server redis-server:redis-server valgrind:valgrind

cargo build --release --manifest-path "$root/Cargo.toml"
exec "${CARGO_TARGET_DIR:-$root/target}/release/pando-loadtest" compare "$@"
