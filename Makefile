PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install

.PHONY: demo test test-slow test-oldest check quick-tests lint docs bench axe install

demo: install
	$(BIN)/ivflow demo --shops --direct

# More workers than a small machine has cores, since many tests wait for a server.
test: install
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# Each direct dependency at its lower bound in pyproject.toml.
test-oldest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip compile --quiet --python build/oldest --resolution lowest-direct --extra dask --extra postgres \
		pyproject.toml >build/oldest/versions.txt
	$(BIN)/uv pip install --quiet --python build/oldest --requirement build/oldest/versions.txt --editable '.[dev]'
	build/oldest/bin/pytest -n 2 --dist worksteal -m "not slow" $(OLDEST)

OLDEST := tests/flows

QUICK := tests/config tests/schemas tests/test_surface.py tests/test_docs.py tests/test_examples.py \
	tests/flows/test_graph.py tests/ivcore/test_imcd.py tests/ivcore/test_shapley.py tests/ivcore/test_baseline.py

# Side by side, since mypy uses one core, and needs half a minute before it has a cache.
check: install
	$(MAKE) --no-print-directory -j 2 lint quick-tests

quick-tests: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow" $(QUICK) $(ALSO)

docs: install
	$(BIN)/mkdocs build

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# In an environment of its own: with pandas installed, pandera imports it, which would flatter our ratios.
bench: build/bench/installed
	build/bench/bin/python -m benchmarks $(ONLY)

build/bench/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv build/bench
	build/bench/bin/pip install --quiet --constraint constraints.txt --editable '.[bench]'
	touch $@

# The accessibility checker that the report's tests use.
axe: build/axe/node_modules/axe-core/axe.min.js

build/axe/node_modules/axe-core/axe.min.js:
	npm install --prefix build/axe --no-save --no-audit --no-fund --no-update-notifier --ignore-scripts axe-core@4.13.0

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ivflow needs Python 3.11 or later; try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP_INSTALL) --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
