PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
ADAPTERS ?= .venv-adapters
FLOORS ?= .venv-floors

.PHONY: test demo perf lint test-adapters test-floors test-packaging

test: lint
	$(BIN)/pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: $(INSTALLED)
	$(BIN)/python examples/demo.py

perf: $(INSTALLED)
	$(BIN)/pytest perf --benchmark-quiet --results perf/results/latest.json

# Fits models in darts, NeuralForecast and pytorch-forecasting.
test-adapters: $(ADAPTERS)/.installed
	$(ADAPTERS)/bin/python -m pytest tests/adapters

# The whole suite on the oldest versions that pyproject.toml allows. This numba gets its own cache,
# or the two versions would overwrite each other's.
test-floors: $(FLOORS)/.installed
	NUMBA_CACHE_DIR=$(abspath $(FLOORS))/numba-cache $(FLOORS)/bin/python -m pytest $(TESTS)

# Installs a wheel, and the last commit by its git URL, and uses them outside the checkout.
test-packaging: $(INSTALLED)
	$(BIN)/pytest tests/packaging

$(ADAPTERS)/.installed: pyproject.toml constraints.txt tests/adapters/requirements.txt
	$(PYTHON) -m venv $(ADAPTERS)
	$(ADAPTERS)/bin/python -m pip install --quiet --constraint constraints.txt --editable . \
		--requirement tests/adapters/requirements.txt
	touch $@

$(FLOORS)/.installed: pyproject.toml constraints-floors.txt
	$(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet --constraint constraints-floors.txt --editable '.[dev]'
	touch $@

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
