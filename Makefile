# Each target sets up what it needs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
MKDOCS := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs

.PHONY: demo test lint docs serve benchmarks
.PRECIOUS: .venv/has-%

demo: .venv/has-examples
	$(BIN)/python examples/darcy.py

test: .venv/has-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(MKDOCS) build --strict

serve: .venv/has-docs
	$(MKDOCS) serve

benchmarks: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.nist
	$(BIN)/python -m benchmarks.digits
	$(BIN)/python -m benchmarks.parallel
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt $(shell grep '^torch==' constraints.txt) --editable '.[$*]'
	touch $@
