# Each target sets up what it needs in the virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One BLAS thread, with the kernels that OpenBLAS picks for itself.
FAIRLY := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE OPENBLAS_NUM_THREADS=1

.PHONY: demo test check lint bench peers
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/demo.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q

check: $(VENV)/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q -m "not slow"

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: $(VENV)/dev.installed
	$(FAIRLY) $(BIN)/pytest bench --benchmark-columns=min,median,rounds

peers: $(VENV)/bench.installed
	$(FAIRLY) $(BIN)/sqrtkf-bench peers

$(VENV)/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q sqrtkf kernels bench  # as pip does unless it is editable
	touch $@
