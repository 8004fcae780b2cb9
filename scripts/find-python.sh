#!/usr/bin/env bash
# Print the path of a Python that can run the pinned DOLFINx wheel, or one line on what to install.
# PYTHON, if set, is the only candidate.
set -euo pipefail

fail() {
    echo "$1" >&2
    exit 1
}

candidates() {
    if [[ -n ${PYTHON:-} ]]; then
        echo "$PYTHON"
        return
    fi
    type -ap python3 python3.12 python3.13 python3.14 python || true
    # A pyenv shim fails unless its version is the selected one, so look in the prefixes too.
    local root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}
    printf '%s\n' "$root"/versions/*/bin/python3
}

# Prints the interpreter's path, or fails with what it lacks; silent if it is too old.
probe='
import os, sys, sysconfig
if sys.version_info < (3, 12):
    sys.exit(1)
from importlib.util import find_spec
name = "python%d.%d" % sys.version_info[:2]
if not find_spec("ensurepip"):
    print("%s cannot make environments: apt install %s-venv %s-dev" % (name, name, name))
    sys.exit(1)
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print("The Python headers are missing (DOLFINx compiles forms): apt install %s-dev" % name)
    sys.exit(1)
print(os.path.realpath(sys.executable))
'

[[ $(uname -sm) == "Linux x86_64" ]] ||
    fail "The DOLFINx wheel needs Linux x86_64: use Docker or conda, see docs/installing.md"

compiler=${CC:-gcc}
echo '#include <math.h>' | $compiler -E - >/dev/null 2>&1 ||
    fail "No working C compiler '$compiler' (DOLFINx compiles forms): apt install gcc libc6-dev"

lack=
while IFS= read -r candidate; do
    if answer=$("$candidate" -c "$probe" 2>/dev/null </dev/null); then
        echo "$answer"
        exit
    fi
    lack=${lack:-$answer}
done < <(candidates)

remedy="apt install python3-venv python3-dev (Debian 13 or later), or pyenv install 3.12"
fail "${lack:-No Python 3.12 or newer${PYTHON:+ at $PYTHON}: $remedy}"
