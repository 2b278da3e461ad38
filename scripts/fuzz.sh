#!/usr/bin/env bash
# Fuzzes each decoder for SECONDS (default 60). It installs cargo-fuzz if that is missing.
set -euo pipefail
cd "$(dirname "$0")/.."

hash cargo-fuzz 2>/dev/null || cargo install --locked cargo-fuzz
for target in $(cargo fuzz list); do
    # The project has no unsafe code, and without a sanitizer stable Rust will do.
    cargo fuzz run --sanitizer none "$target" -- -max_total_time="${1:-60}"
done
