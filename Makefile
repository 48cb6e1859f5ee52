PYTHON ?= python3
PORT ?= 8000
DATA ?= ../shared/data
BIN := .venv/bin

.PHONY: run test lint bench

# Each target installs only the extras it needs, once for each edit of pyproject.toml.
$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-server: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/with-%: pyproject.toml client/pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" --editable ./client
	touch $@

test: .venv/with-dev
	$(BIN)/python -m pytest -q

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
