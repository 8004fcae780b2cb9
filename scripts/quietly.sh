#!/usr/bin/env bash
# Run a conda tool with no questions, and show its output only if it fails.
# The tools do not all take --yes in the same places, and micromamba's --quiet hides its errors.
if ! output=$(CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$@" 2>&1 </dev/null); then
    tail -n 30 <<<"$output" >&2
    exit 1
fi
