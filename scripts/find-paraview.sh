#!/usr/bin/env bash
# Print the path of ParaView's pvpython: PVPYTHON, the one on the PATH, or else conda-forge's,
# which is installed once into .cache/. With no conda tool either, print nothing.
set -euo pipefail
cd "$(dirname "$0")/.."

# Apart from .venv, so that its HDF5 and MPI need not be those of DOLFINx.
own=$PWD/.cache/paraview

if type -P "${PVPYTHON:-pvpython}"; then
    exit
elif [[ -n ${PVPYTHON:-} ]]; then
    echo "PVPYTHON=$PVPYTHON is not a program" >&2
    exit 1
fi
if [[ ! -f $own/.installed ]]; then
    if ! conda=$(scripts/find-conda.sh); then
        echo "No pvpython, and no conda tool to install it: its tests will be skipped" >&2
        exit
    fi
    echo "Installing ParaView into $own" >&2
    rm -rf "$own"
    scripts/quietly.sh "$conda" create --prefix "$own" --override-channels --channel conda-forge \
        paraview
    touch "$own/.installed"
fi
echo "$own/bin/pvpython"
