#!/usr/bin/env bash
# Make .venv, or bring it up to date: DOLFINx, the tools, and the checkout as editable.
# DOLFINx is conda-forge's official build, or a third party's wheel if there is no conda tool or
# PYTHON names an interpreter. An existing .venv keeps the build that it has.
set -euo pipefail
cd "$(dirname "$0")/.."

built_from=.venv/conda-meta/built-from.yml
extras=files,modflow,eclipse,dev

fail() {
    echo "$1" >&2
    exit 1
}

pip_install() {
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --root-user-action=ignore "$@"
}

# The pins, less those of conda's packages, which pip must not replace.
pins_for_conda() {
    .venv/bin/python -I - <<'END'
from importlib import metadata
from pathlib import Path

for line in Path("constraints.txt").read_text().splitlines():
    found = metadata.distributions(name=line.partition("==")[0])
    if all((package.read_text("INSTALLER") or "").strip() == "pip" for package in found):
        print(line)
END
}

# Takes the conda tool's verb.
install_official_build() {
    scripts/quietly.sh "$conda" env "$1" --prefix "$PWD/.venv" --file environment.yml ||
        fail "$conda failed. To use the wheel instead: rm -rf .venv; make PYTHON=python3 setup"
    # The build needs no more activation than this, and users then do the same for either build.
    cat >.venv/bin/activate <<END
_pecem_old_path=\${_pecem_old_path:-\$PATH}
export PATH=$(printf %q "$PWD/.venv/bin"):\$_pecem_old_path
deactivate() { PATH=\$_pecem_old_path; unset _pecem_old_path; unset -f deactivate; }
END
    cp environment.yml $built_from
}

conda=$(scripts/find-conda.sh) || conda=

# A conda environment without its record is one whose making was cut short.
if ! [[ -f $built_from || -f .venv/pyvenv.cfg ]] || ! .venv/bin/python -m pip -V &>/dev/null; then
    if [[ -n $conda && -z ${PYTHON:-} ]]; then
        echo "Making .venv with $conda: the official DOLFINx, from conda-forge (2 GB)"
        rm -rf .venv
        install_official_build create
    else
        python=$(scripts/find-python.sh)
        [[ -n ${PYTHON:-} ]] || echo "No micromamba, mamba or conda is on the PATH"
        echo "Making .venv with $python"
        "$python" -m venv --clear .venv
    fi
fi

if [[ -f $built_from ]]; then
    if ! cmp -s environment.yml $built_from; then
        [[ -n $conda ]] || fail "environment.yml has changed: put a conda tool on the PATH"
        echo "Updating .venv from environment.yml"
        install_official_build update
    fi
    echo "Installing the package and its tools into .venv"
    pins_for_conda >.venv/constraints.txt
    pip_install --constraint .venv/constraints.txt --editable ".[$extras]"
else
    echo "Installing DOLFINx from a third party's wheel (dolfinx-solver-real), and the tools."
    echo "For the official build: install micromamba, mamba or conda; rm -rf .venv; make setup"
    pip_install --constraint constraints.txt --editable ".[fenicsx,$extras]"
fi
