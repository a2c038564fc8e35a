# Each target makes its own virtual environment.
PYTHON ?= python3
RUNS ?= 100
USER_ENV := .venv-demo
DEV_ENV := .venv
BIN := $(DEV_ENV)/bin

.PHONY: demo test lint bench tune table1 notebooks lab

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

notebooks: $(DEV_ENV)/.installed
	mkdir -p build/notebooks
	set -e; for source in notebooks/*.py; do \
		PATH="$(CURDIR)/$(BIN):$$PATH" jupytext --to ipynb --execute --run-path notebooks \
			--output build/notebooks/$$(basename $$source .py).ipynb $$source; \
	done

lab: $(DEV_ENV)/.installed
	$(BIN)/pip install -q jupyterlab
	$(BIN)/jupyter lab notebooks

$(USER_ENV)/.installed: EXTRAS :=
$(DEV_ENV)/.installed: EXTRAS := [dev]
%/.installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cvxpsd needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $*
	$*/bin/pip install -q -e '.$(EXTRAS)'
	touch $@
