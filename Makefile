# Every target sets up its own virtual environment in .venv. It needs Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
# The test environment skips pip's compilation of every module, so Python must be free to cache those that it loads.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmarks

demo: .venv/installed
	$(BIN)/dlong wiser examples/sleepstudy.csv "Reaction ~ Days + (Days | Subject)" --variance "~ Days"

test: lint
	$(BIN)/python -m pytest --numprocesses 2 --quiet

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the Python peers. docs/benchmarks.md lists the scripts.
benchmarks: .venv/installed-benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dlong needs Python 3.11 or later. Name one with PYTHON=.")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/installed: pyproject.toml | $(BIN)/python
	$(PIP) install --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(PIP) install --no-compile --editable ".[$*]"
	@touch $@ .venv/installed
