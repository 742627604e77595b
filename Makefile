PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# As a plain entry on the path: Numba's cache outlives an earlier `pip install .`, and would hide any other kind.
EDITABLE := --config-settings editable_mode=compat --editable

# For the tests, modules are compiled at their first import: pip would spend a minute on all the others.
unexport PYTHONDONTWRITEBYTECODE
TESTS := not slow

.PHONY: demo test test-all mypy pytest install lowest

demo: install
	$(BIN)/qsclearn demo

# One thread a process: the test processes already fill the cores.
test: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(MAKE) --no-print-directory --jobs 2 mypy pytest TESTS="$(TESTS)"

mypy:
	$(BIN)/mypy

pytest:
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m "$(TESTS)"

test-all: TESTS :=
test-all: test

install: .venv/install.stamp

# The lowest versions that pyproject.toml allows, in an environment of their own. Not a part of `test`: on Linux,
# that torch is a CUDA build of several GB.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --requirements pyproject.toml .
	$(LOWEST)/bin/qsclearn demo --constraint cvxpylayers --quiet --out $(LOWEST)/run
	test -s $(LOWEST)/run/report.html

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qsclearn needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/install.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qsclearn into .venv; the first time, this takes a few minutes."
	@$(INSTALL) $(EDITABLE) .
	@touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing qsclearn and its development tools into .venv; the first time, this takes a few minutes."
	@$(INSTALL) --no-compile $(EDITABLE) '.[dev]'
	@touch $@ .venv/install.stamp
