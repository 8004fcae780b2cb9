# Every target does the set-up it needs. `make PYTHON=/path/to/python3.13 TARGET` chooses the
# interpreter for a new .venv.

READY := .venv/.installed
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: help setup demo test test-all lint bench docker-test install-check

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

setup: $(READY) ## Make .venv with the pinned versions

demo: $(READY) ## Run the paper's first example into results/paper-1
	.venv/bin/pecem run paper-1 --out results/paper-1 --compare

test: $(READY) ## Run the quick tests
	.venv/bin/python -m pytest

test-all: $(READY) ## Run every test, the slow ones too
	.venv/bin/python -m pytest -m "slow or not slow"

lint: $(READY) ## Check style, format and types
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: $(READY) ## Time the method against the fine solver
	.venv/bin/python benchmarks/run.py

docker-test: ## Build the image and run its demo on one and two ranks
	scripts/docker-test.sh

install-check: ## Build the wheel and the sdist, and use them in clean environments
	scripts/install-check.sh

$(READY): pyproject.toml constraints.txt
	@scripts/setup.sh
	@touch $@
