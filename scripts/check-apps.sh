#!/usr/bin/env bash
# Runs unmodified Celery, Sidekiq, arq and Flask-Limiter across the regions of `pando dev`.
# On Debian or Ubuntu it installs what is missing. --help lists the arguments.
# PANDO_BIN names a directory of binaries to use in place of a build.
set -euo pipefail
if [ -n "${PANDO_BIN:-}" ]; then
    PANDO_BIN=$(realpath -e "$PANDO_BIN")
fi
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
apps_env=$target/tools/apps
arq_env=$target/tools/arq

source scripts/install.sh
from_debian redis-server:redis-server ruby:ruby sidekiq:ruby-sidekiq setpriv:util-linux
from_pypi "$apps_env" tests/apps/requirements.txt
from_pypi "$arq_env" tests/apps/requirements-arq.txt

# Standard output is kept for the results.
{
    "$apps_env/bin/ruff" check --no-cache --quiet tests/apps
    "$apps_env/bin/ruff" format --no-cache --check --quiet tests/apps
    "$apps_env/bin/mypy" --strict --no-error-summary --cache-dir "$apps_env/mypy" tests/apps/harness
    # Ruby exits with 0 after a warning.
    ruby_verdict=$(ruby -wc tests/apps/programs/sidekiq_app.rb 2>&1) || true
    if [ "$ruby_verdict" != "Syntax OK" ]; then
        echo "$ruby_verdict"
        exit 1
    fi
} >&2

if [ -z "${PANDO_BIN:-}" ] && [[ $* != *--redis-only* ]]; then
    cargo build --locked --bin pando
    PANDO_BIN=$target/debug
fi

export PANDO_BIN ARQ_PYTHON=$arq_env/bin/python PYTHONPATH=tests/apps PYTHONDONTWRITEBYTECODE=1
exec "$apps_env/bin/python" -u -m harness "$@"
