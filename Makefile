# Each target creates the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lowest install-lowest soak lint docs api bench

demo: $(VENV)/.has-plain
	$(BIN)/python examples/demo.py out

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

# The workflows, where the other libraries meet, on the lowest versions that are allowed.
lowest: install-lowest
	$(MAKE) test VENV=.venv-lowest PINS="-c build/lowest.txt" \
		ARGS="-m '' tests/io tests/sweeps tests/compat tests/cli tests/test_materials.py tests/test_plot.py"

install-lowest:
	mkdir -p build && $(PYTHON) .ci/lowest.py > build/lowest.txt
	$(MAKE) .venv-lowest/.has-test VENV=.venv-lowest PINS="-c build/lowest.txt"

soak: $(VENV)/.has-plain
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m soak $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-lint
	$(BIN)/mkdocs build --strict

api:
	$(PYTHON) docs/make_api.py

bench: $(VENV)/.has-bench
	$(BIN)/pytest -q benchmarks --timeout 3600 $(ARGS)
	$(BIN)/python -m benchmarks.report

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxbounds needs Python 3.11 or newer: run make with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable ".$(if $(filter plain,$*),,[$*])"
	touch $@
