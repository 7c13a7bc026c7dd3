# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# One BLAS thread, with the kernels that OpenBLAS picks for itself.
FAIRLY := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE OPENBLAS_NUM_THREADS=1

.PHONY: demo test check lint bench peers
.PRECIOUS: .venv/%.installed

demo: .venv/demo.installed
	$(BIN)/python examples/demo.py

test: .venv/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q

check: .venv/dev.installed
	$(BIN)/pytest -n auto --dist worksteal -q -m "not slow"

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/dev.installed
	$(FAIRLY) $(BIN)/pytest bench --benchmark-columns=min,median,rounds

peers: .venv/bench.installed
	$(FAIRLY) $(BIN)/sqrtkf-bench peers

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
