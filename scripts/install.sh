# shellcheck shell=bash
# Functions with which the other scripts install the programs that they need.

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)

# from_debian PROGRAM:PACKAGE... installs the packages of the programs that are missing.
from_debian() {
    local wanted missing=()
    for wanted in "$@"; do
        hash "${wanted%:*}" 2>/dev/null || missing+=("${wanted#*:}")
    done
    if [ ${#missing[@]} != 0 ]; then
        "${as_root[@]}" apt-get update -qq >&2
        "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
    fi
}

# from_conda_forge DIRECTORY NAME=VERSION, for versions that Debian lacks. Prints where the programs are.
from_conda_forge() {
    local into=$1/${2/=/-}
    if [ ! -d "$into/bin" ]; then
        if ! hash micromamba 2>/dev/null; then
            echo "$2 comes from conda-forge: install micromamba (https://mamba.readthedocs.io)" >&2
            return 1
        fi
        micromamba create --yes --quiet --prefix "$into" --override-channels -c conda-forge "$2" >&2 || return
    fi
    echo "$into/bin"
}

# from_pypi DIRECTORY REQUIREMENTS makes the directory a virtual environment with those packages.
from_pypi() {
    python3 -c 'import ensurepip' 2>/dev/null || from_debian ensurepip:python3-venv
    [ -x "$1/bin/pip" ] || python3 -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check -r "$2"
}
