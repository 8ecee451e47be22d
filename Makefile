# Each target sets up its own environment. `make test PYTHON=python3.13` picks the interpreter.
PYTHON ?= python3
OUT ?= results
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n 2 --dist loadfile

.PHONY: reproduce test test-lowest test-install lint hooks benchmark

reproduce: $(VENV)/.base
	$(BIN)/bonejax reproduce --out $(OUT)

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST)

# On the oldest version of each dependency that pyproject.toml allows. It needs Python 3.11.
test-lowest: $(VENV)-lowest/.test
	$(VENV)-lowest/bin/python $(PYTEST)

test-install:
	bash .ci/install $(PYTHON)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# Runs `make lint` before each commit.
hooks: $(VENV)/.dev
	$(BIN)/pre-commit install

# heyoka has wheels for few platforms. Without it, that one peer is left out.
benchmark: $(VENV)/.dev
	-$(BIN)/python -m pip install --quiet --only-binary :all: heyoka
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.base

$(VENV)-lowest/.test: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(@D)/pins.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/pins.txt --editable '.[test]'
	touch $@
