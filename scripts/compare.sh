#!/usr/bin/env bash
# Measures Pando beside etcd and Redis; its arguments go to `pando-loadtest compare`.
# On Debian or Ubuntu it installs what is missing.
set -euo pipefail
root=$(dirname "$0")/..

missing=()
hash etcd 2>/dev/null || missing+=(etcd-server)
hash redis-server 2>/dev/null || missing+=(redis-server)
if [ ${#missing[@]} != 0 ]; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" apt-get install -y -qq "${missing[@]}" >&2
fi

cargo build --release --manifest-path "$root/Cargo.toml"
exec "${CARGO_TARGET_DIR:-$root/target}/release/pando-loadtest" compare "$@"
