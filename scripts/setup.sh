#!/usr/bin/env bash
# Make .venv, or bring it up to date: the pinned stack, the tools, and the checkout as editable.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=$(scripts/find-python.sh)
    echo "Making .venv with $python"
    "$python" -m venv --clear .venv
fi
echo "Installing the pinned packages into .venv (about a minute the first time)"
.venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint constraints.txt --editable ".[fenicsx,files,dev]"
