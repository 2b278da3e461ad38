#!/usr/bin/env bash
# Checks that the package builds, and that the archive and `cargo install` each give binaries that
# run a deployment outside the checkout. The last of these sees only what is committed.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Optimising would triple the time, and is not what is checked here.
export CARGO_TARGET_DIR=$checkout/target/distribution
export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16

# Building the archive from the package checks both with one build.
cargo package --locked --allow-dirty --no-verify
mkdir "$scratch/package"
tar -xzmf "$CARGO_TARGET_DIR/package/$(cargo pkgid | sed 's/.*[#@]/pando-/').crate" -C "$scratch/package" --strip-components 1
archive=$("$scratch/package/scripts/release-archive.sh" "$scratch/dist")
tar -xzf "$archive" -C "$scratch"
cargo install --locked --git "file://$checkout" --root "$scratch/installed" pando

cd "$scratch"
for binaries in "$scratch"/pando-* "$scratch/installed/bin"; do
    "$binaries/pando" plan --from eastus,westeurope --max-storage 2 --out plan.toml >/dev/null
    "$binaries/pando-loadtest" verify --plan plan.toml --duration 10
    rm plan.toml
done
