# Every target does the set-up it needs. A new .venv gets the official DOLFINx if micromamba, mamba
# or conda is on the PATH; otherwise, or with `make PYTHON=/path/to/python3.13 TARGET`, the wheel.

READY := .venv/.installed
export PATH := $(CURDIR)/.venv/bin:$(PATH)

# The tests run in this many processes (0 for pytest's own), which share the cache of forms. One
# may wait for a form that another is compiling, so DOLFINx's limit of 10 s on that is raised.
WORKERS ?= 2
JIT_OPTIONS := .venv/test-config/dolfinx/dolfinx_jit_options.json
PYTEST := XDG_CONFIG_HOME="$(CURDIR)/.venv/test-config" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	.venv/bin/python -m pytest --numprocesses $(WORKERS) --dist loadfile

.PHONY: help setup demo test test-all lint bench docker-test install-check

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

setup: $(READY) ## Make .venv, with DOLFINx and the tools

demo: $(READY) ## Run the paper's first example into results/paper-1
	.venv/bin/pecem run paper-1 --out results/paper-1 --compare

test: $(JIT_OPTIONS) ## Run the quick tests
	$(PYTEST)

test-all: $(JIT_OPTIONS) ## Run every test: the slow ones, ParaView's and MODFLOW's too
	pvpython=$$(scripts/find-program.sh pvpython paraview) && mf6=$$(scripts/find-program.sh mf6 modflow6) \
		&& PVPYTHON="$$pvpython" MF6="$$mf6" $(PYTEST) -m "slow or not slow"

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

$(READY): pyproject.toml constraints.txt environment.yml
	@scripts/setup.sh
	@touch $@

$(JIT_OPTIONS): $(READY)
	@mkdir -p $(@D)
	@echo '{"timeout": 120}' >$@
