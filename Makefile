PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))
IN_CONDA = $(CONDA) run --prefix "$(CURDIR)/.conda"
# This environment's kernel comes before any other that is named python3.
export JUPYTER_PATH := $(CURDIR)/.venv/share/jupyter
# Runs a command with the notebooks' figures and stored runs in a fresh folder.
SCRATCH = folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && RANDEPI_OUTPUT=$$folder
# Keeps the output of parallel jobs apart. The make 3.81 of macOS cannot.
OUTPUT_SYNC := $(if $(filter output-sync,$(.FEATURES)),--output-sync=target)

.PHONY: figures lab docs test lint test-package test-ct test-study test-notebooks test-slow test-browser test-wheel test-conda bench notebooks tables

figures: .venv/base
	$(BIN)/randepi-lab figures $(ARGS)

lab: .venv/base
	$(BIN)/jupyter lab notebooks/00_start.ipynb --ServerApp.root_dir=. $(ARGS)

# Builds the manual, the notebooks and the API reference as a site. Any warning is an error.
docs: .venv/docs
	rm -rf build/docs
	$(BIN)/sphinx-build -W --keep-going --quiet -c docs -d build/docs/doctrees . build/docs/html
	@echo "Open build/docs/html/index.html in a browser."

# Three parts run side by side, and the fourth starts when the quickest has ended.
test: lint
	OMP_NUM_THREADS=1 $(MAKE) --jobs=3 $(OUTPUT_SYNC) test-package test-ct test-notebooks test-study

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs most of tests/, and the examples in the docstrings.
test-package: .venv/test
	$(BIN)/pytest --ignore=tests/ct --ignore=tests/study --ignore=tests/cli

test-ct: .venv/test
	$(BIN)/pytest tests/ct

test-study: .venv/test
	$(BIN)/pytest tests/study tests/cli

test-notebooks: .venv/test
	$(SCRATCH) $(BIN)/pytest --nbval notebooks

test-slow: .venv/test
	$(BIN)/pytest -m slow

test-browser: .venv/test docs
	$(BIN)/pytest -m browser

test-wheel: .venv/test
	$(BIN)/pytest -m wheel

# Runs the README's papermill and nbval commands in the environment of environment.yml.
test-conda: JUPYTER_PATH := $(CURDIR)/.conda/share/jupyter
test-conda: .conda/built
	$(SCRATCH) $(IN_CONDA) papermill notebooks/03_figures.ipynb "$$folder/03_figures.ipynb" \
		&& diff figures/paper/results.csv "$$folder/figures/results.csv"
	$(SCRATCH) $(IN_CONDA) pytest --nbval notebooks

bench: .venv/bench .venv/bench-cone
	$(BIN)/python -m benchmarks $(ARGS)

# Refreshes the stored outputs that nbval compares against.
notebooks: .venv/base
	$(SCRATCH) $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False $(or $(ARGS),notebooks/*.ipynb)

# Repeats the long experiments, on one thread so that their processor times can be compared.
tables: .venv/base
	mkdir -p data/executed
	for notebook in $(or $(ARGS),$$(grep -l StoredTable notebooks/*.ipynb)); do \
		OMP_NUM_THREADS=1 $(BIN)/papermill "$$notebook" data/executed/$$(basename "$$notebook") \
			-p tables remake -p output . --log-output || exit; \
	done

.conda/built: environment.yml pyproject.toml
	@test -n "$(CONDA)" || { echo "conda, mamba or micromamba is needed: install one, or set CONDA"; exit 1; }
	rm -rf .conda
	$(CONDA) env create --quiet --yes --prefix "$(CURDIR)/.conda" --file environment.yml
	touch $@

.venv/base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/test .venv/bench .venv/bench-cone .venv/docs: .venv/base
	$(PIP) --editable '.[$(@F)]'
	touch $@
