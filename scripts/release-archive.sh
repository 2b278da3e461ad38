#!/usr/bin/env bash
# Builds pando-VERSION-TARGET.tar.gz in the given directory (default dist) and prints its path.
# Beside it go the chart for `helm push`, pando-VERSION.tgz, and the image's labels, pando-VERSION.labels.
set -euo pipefail
out=$(realpath -m "${1:-$(dirname "$0")/../dist}")
cd "$(dirname "$0")/.."

cargo build --release --locked
built=${CARGO_TARGET_DIR:-target}/release
version=$("$built/pando" --version | cut -d' ' -f2)
name=pando-$version-$(rustc -vV | sed -n 's/^host: //p')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$stage/$name" "$out"
cp -R "$built/pando" "$built/pando-loadtest" README.md LICENSE docs "$stage/$name"
tar -czf "$out/$name.tar.gz" -C "$stage" "$name"

# A chart with all its dependencies inside is no more than this.
if [ -d helm/pando ]; then
    tar -czf "$out/pando-$version.tgz" -C helm pando
else
    echo "The crate's package has no chart; run this in a checkout to get one." >&2
fi

{
    echo "org.opencontainers.image.version=$version"
    echo "org.opencontainers.image.created=$(date -u +%Y-%m-%dT%H:%M:%SZ)"
    if [ -e .git ]; then
        echo "org.opencontainers.image.revision=$(git describe --always --dirty --abbrev=40 --exclude='*')"
    fi
} >"$out/pando-$version.labels"
echo "$out/$name.tar.gz"
