# Each target sets up what it needs in .venv. Only Python 3.11 or later and make must be installed.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# The tests of the service wait for timers much of the time, so there are more processes than cores.
PROCESSES ?= 3
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses $(PROCESSES) --dist loadfile --no-loadscope-reorder
# They also start many Python processes, which should not each compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve test test-all test-install lint openapi examples same validate bench

serve: .venv/.runtime
	@exec $(BIN)/curvecheck serve $(ARGS)

test: .venv/.dev
	$(PYTEST) -m 'not install and not outside' $(ARGS)

test-all:
	$(MAKE) test PROCESSES=4 ARGS="-m '' $(ARGS)"

# Builds the package and installs it into a new environment, so it needs the package index.
test-install: .venv/.dev
	$(BIN)/python -m pytest -m install

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

openapi: .venv/.runtime
	$(BIN)/python -m api.contract > openapi/openapi.json

# Records the answers that the contract shows as examples, from a running service.
examples: .venv/.dev
	$(BIN)/python -m openapi.record_examples
	$(MAKE) openapi

# Compares results with those of a commit. ARGS may name sections.
BASE ?= HEAD
same: .venv/.dev
	$(BIN)/python -m benchmarks same $(BASE) $(ARGS)

validate: .venv/.dev
	$(BIN)/python -m benchmarks validation $(ARGS)

bench: .venv/.dev
	$(BIN)/python -m benchmarks performance $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "curvecheck needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing curvecheck into .venv, which takes a minute the first time."
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch .venv/.runtime $@
