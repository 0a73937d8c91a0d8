PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# This environment's kernel comes before any other that is named python3.
export JUPYTER_PATH := $(CURDIR)/.venv/share/jupyter
# Runs a command with the notebooks' figures and stored runs in a fresh folder.
SCRATCH = folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && RANDEPI_OUTPUT=$$folder

.PHONY: figures lab test lint test-package test-notebooks test-browser test-wheel bench notebooks

figures: .venv/base
	$(BIN)/randepi-lab figures $(ARGS)

lab: .venv/base
	$(BIN)/jupyter lab notebooks/00_start.ipynb --ServerApp.root_dir=. $(ARGS)

# The two halves take about as long as each other, so each gets one core.
test: lint
	OMP_NUM_THREADS=1 $(MAKE) --jobs=2 --output-sync=target test-package test-notebooks

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-package: .venv/test
	$(BIN)/pytest

test-notebooks: .venv/test
	$(SCRATCH) $(BIN)/pytest --nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg notebooks

test-browser: .venv/test
	$(BIN)/pytest -m browser

test-wheel: .venv/test
	$(BIN)/pytest -m wheel

bench: .venv/bench
	$(BIN)/python -m benchmarks $(ARGS)

# Refreshes the stored outputs that nbval compares against.
notebooks: .venv/base
	$(SCRATCH) $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False $(or $(ARGS),notebooks/*.ipynb)

.venv/base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/test .venv/bench: .venv/base
	$(PIP) --editable '.[$(@F)]'
	touch $@
