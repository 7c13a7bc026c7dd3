# Each target sets up what it needs in the virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The frameworks are large, so they get an environment of their own.
FRAMEWORKS_VENV ?= .venv-frameworks
# Installed first, as pip takes it. A build for the CPU spares gigabytes of CUDA libraries.
TORCH ?= torch==2.13.0
# One BLAS thread, with the kernels that OpenBLAS picks for itself.
FAIRLY := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE OPENBLAS_NUM_THREADS=1

.PHONY: demo test check frameworks lint bench peers
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/demo.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q

check: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q -m "not slow"

frameworks: $(FRAMEWORKS_VENV)/frameworks.installed
	$(FRAMEWORKS_VENV)/bin/pytest -q tests/frameworks

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: $(VENV)/dev.installed
	$(FAIRLY) $(BIN)/pytest bench --benchmark-columns=min,median,rounds

peers: $(VENV)/bench.installed
	$(FAIRLY) $(BIN)/sqrtkf-bench peers

$(FRAMEWORKS_VENV)/frameworks.installed: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile $(TORCH)
	$(@D)/bin/pip install --quiet --no-compile --editable ".[dev-frameworks]"
	touch $@

$(VENV)/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q sqrtkf kernels bench  # as pip does unless it is editable
	touch $@
