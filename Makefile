# Each target sets up what it needs in .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadfile
MKDOCS := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs

QUICK := auto darcy inputs names parts printed_result runs series solve state_dict structure
BENCHMARKS := nist starts thrift calibration fields chaos rough digits parallel checkpoint speed

.PHONY: demo quick test oldest lint docs serve benchmarks
.PRECIOUS: .venv/has-%

demo: .venv/has-examples
	$(BIN)/python examples/darcy.py

quick: .venv/has-dev
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) $(QUICK:%=tests/test_%.py)

test: .venv/has-dev
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)

oldest:
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --quiet --constraint .ci/oldest.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 .venv/oldest/bin/$(PYTEST)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(MKDOCS) build --strict

serve: .venv/has-docs
	$(MKDOCS) serve

benchmarks: .venv/has-benchmarks
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt $(shell grep '^torch==' constraints.txt) --editable '.[$*]'
	touch $@
