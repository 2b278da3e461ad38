#!/usr/bin/env bash
# The checks that need more than Rust. On Debian or Ubuntu it installs what is missing.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! hash redis-cli shellcheck strace 2>/dev/null; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq redis-tools shellcheck strace
fi

shellcheck .ci/run scripts/*.sh
cargo test --test blackbox -- --ignored with_tools
