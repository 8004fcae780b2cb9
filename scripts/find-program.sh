#!/usr/bin/env bash
# Usage: find-program.sh PROGRAM PACKAGE, such as `mf6 modflow6` or `pvpython paraview`.
# Print the path of a program that slow tests need: the one in its variable (MF6, PVPYTHON), the one
# on the PATH, or else conda-forge's, which is installed once into .cache/. With no conda tool
# either, print nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

program=$1 package=$2
variable=$(tr '[:lower:]' '[:upper:]' <<<"$program")
given=${!variable:-}
# Apart from .venv, so that its HDF5 and MPI need not be those of DOLFINx.
own=$PWD/.cache/$package

if type -P "${given:-$program}"; then
    exit
elif [[ -n $given ]]; then
    echo "$variable=$given is not a program" >&2
    exit 1
fi
if [[ ! -f $own/.installed ]]; then
    if ! conda=$(scripts/find-conda.sh); then
        echo "No $program, and no conda tool to install it: its tests will be skipped" >&2
        exit
    fi
    echo "Installing $package into $own" >&2
    rm -rf "$own"
    scripts/quietly.sh "$conda" create --prefix "$own" --override-channels --channel conda-forge \
        "$package"
    touch "$own/.installed"
fi
echo "$own/bin/$program"
