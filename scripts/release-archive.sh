#!/usr/bin/env bash
# Builds pando-VERSION-TARGET.tar.gz in the given directory (default dist) and prints its path.
set -euo pipefail
out=$(realpath -m "${1:-$(dirname "$0")/../dist}")
cd "$(dirname "$0")/.."

cargo build --release --locked
built=${CARGO_TARGET_DIR:-target}/release
name=$("$built/pando" --version | tr ' ' -)-$(rustc -vV | sed -n 's/^host: //p')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$stage/$name" "$out"
cp -R "$built/pando" "$built/pando-loadtest" README.md LICENSE docs "$stage/$name"
tar -czf "$out/$name.tar.gz" -C "$stage" "$name"
echo "$out/$name.tar.gz"
