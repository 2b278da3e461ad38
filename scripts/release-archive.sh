#!/usr/bin/env bash
# Builds dist/pando-VERSION-TARGET.tar.gz and prints its path.
set -euo pipefail
cd "$(dirname "$0")/.."

cargo build --release --locked
built=${CARGO_TARGET_DIR:-target}/release
name=$("$built/pando" --version | tr ' ' -)-$(rustc -vV | sed -n 's/^host: //p')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$stage/$name" dist
cp -R "$built/pando" "$built/pando-loadtest" README.md LICENSE docs "$stage/$name"
tar -czf "dist/$name.tar.gz" -C "$stage" "$name"
echo "$PWD/dist/$name.tar.gz"
