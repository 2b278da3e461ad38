#!/usr/bin/env bash
# The checks that need more than Rust. On Debian or Ubuntu it installs what is missing.
set -euo pipefail
cd "$(dirname "$0")/.."

missing=()
hash redis-cli shellcheck strace 2>/dev/null || missing+=(redis-tools shellcheck strace)
hash npm 2>/dev/null || missing+=(npm)
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
if [ ${#missing[@]} != 0 ]; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq "${missing[@]}"
fi

export TOOLS=${CARGO_TARGET_DIR:-$PWD/target}/tools
python3 -m venv "$TOOLS"
"$TOOLS/bin/pip" install --quiet -r tests/clients/requirements.txt
cp tests/clients/* "$TOOLS"
npm install --prefix "$TOOLS" --no-audit --no-fund --silent
REDIS_SERVER=$(find "$TOOLS/lib" -type f -name redis-server)
export REDIS_SERVER

shellcheck .ci/run scripts/*.sh
"$TOOLS/bin/ruff" check --no-cache tests/clients
"$TOOLS/node_modules/.bin/oxlint" --deny-warnings tests/clients
cargo test --test blackbox -- --ignored
