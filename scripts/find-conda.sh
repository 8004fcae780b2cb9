#!/usr/bin/env bash
# Print the path of a conda tool, the quickest first. Fails in silence if there is none.
type -P micromamba || type -P mamba || type -P conda
