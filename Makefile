# Each target makes its own virtual environment.
PYTHON ?= python3
RUNS ?= 20
USER_ENV := .venv-demo
DEV_ENV := .venv
BIN := $(DEV_ENV)/bin

.PHONY: demo test lint bench tune table1 gallery notebooks docs lab

demo: $(USER_ENV)/.installed
	$(USER_ENV)/bin/cvxpsd demo

test: $(DEV_ENV)/.installed
	$(BIN)/pytest -q -n auto

lint: $(DEV_ENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PARTS="solver volume" runs only those. FULL=1 adds the conic backends at L = 128.
bench: $(DEV_ENV)/.installed
	$(BIN)/python -m reference.bench $(if $(FULL),--full) $(PARTS)

# WRITE=1 keeps the refitted constants.
tune: $(DEV_ENV)/.installed
	$(BIN)/python -m reference.tune $(if $(WRITE),--write)

table1: $(DEV_ENV)/.installed
	$(BIN)/python -m reference.table1 --runs $(RUNS)

gallery: $(DEV_ENV)/.installed
	$(BIN)/python -m reference.gallery

# Executes each into build/. WRITE=1 refreshes the .ipynb files that are committed beside the sources.
notebooks: $(DEV_ENV)/.installed
	mkdir -p build/notebooks
	set -e; for source in $(or $(ONLY),notebooks/*.py); do \
		PATH="$(CURDIR)/$(BIN):$$PATH" MPLBACKEND=module://matplotlib_inline.backend_inline \
			jupytext --quiet --to ipynb --execute --run-path notebooks \
			--output $(if $(WRITE),,build/)$${source%.py}.ipynb $$source; \
	done
	$(BIN)/pytest -q tests/test_notebooks.py

docs: $(DEV_ENV)/.installed
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/html
	@echo "Open build/html/index.html"

lab: $(DEV_ENV)/.installed
	$(BIN)/pip install -q jupyterlab
	$(BIN)/jupyter lab notebooks

$(USER_ENV)/.installed: EXTRAS :=
$(DEV_ENV)/.installed: EXTRAS := [dev]
%/.installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cvxpsd needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $*
	$*/bin/pip install -q $(PIP_FLAGS) -e '.$(EXTRAS)'
	touch $@
