#!/usr/bin/env bash
# Checks that the package builds, and that the archive and `cargo install` each give binaries that
# run a deployment outside the checkout. The last of these sees only what is committed.
# `build DIRECTORY` and then `run DIRECTORY` do the same in two steps.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD

build() {
    # Optimising would triple the time, and is not what is checked here.
    export CARGO_TARGET_DIR=$checkout/target/distribution
    export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16

    # Building the archive from the package checks both with one build.
    cargo package --locked --allow-dirty --no-verify
    package=$CARGO_TARGET_DIR/package/$(cargo pkgid | sed 's/.*[#@]/pando-/').crate
    mkdir "$1/package"
    tar -xzmf "$package" -C "$1/package" --strip-components 1
    archive=$("$1/package/scripts/release-archive.sh" "$1/dist")
    tar -xzf "$archive" -C "$1"
    cargo install --locked --git "file://$checkout" --root "$1/installed" pando
}

run() {
    cd "$1"
    for binaries in "$1"/pando-* "$1/installed/bin"; do
        "$binaries/pando" plan --from eastus,westeurope --max-storage 2 --out plan.toml >/dev/null
        "$binaries/pando-loadtest" verify --plan plan.toml --duration 10
        rm plan.toml
    done
}

case ${1:-} in
build) build "$2" ;;
run) run "$2" ;;
*)
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    build "$scratch"
    run "$scratch"
    ;;
esac
