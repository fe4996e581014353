PYTHON ?= python3
# For another JAX beside the usual one: make test VENV=/some/folder PINS=jax==0.10.2
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow test-float32 test-xla check docs notebooks bench trust layers

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not notebooks" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

# With x64 off and one device, as JAX starts: the cases, the derivative laws and the examples.
test-float32: $(VENV)/.test
	$(PYTEST) --no-x64 $(ARGS)

# A sample of those, with XLA's optimiser on as well.
test-xla: $(VENV)/.test
	$(PYTEST) --no-x64 --xla-defaults -m "not slow" tests/driver $(ARGS)

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	$(PYTEST) -m notebooks tests/test_notebooks.py

# For real data: make bench ARGS="--data FOLDER"
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

# For a quick sample: make trust ARGS="--count 2000"
trust: $(VENV)/.test
	$(BIN)/python -m benchmarks.trust $(ARGS)

layers: $(VENV)/.test
	$(BIN)/python -m benchmarks.layers $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the extra of that name, and again when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
