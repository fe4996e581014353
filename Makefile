# The environment has the newest JAX if a Python 3.12 or later can be found. To choose its Python, or its JAX:
# make test VENV=/some/folder PYTHON=python3.11 PINS=jax==0.10.2
PYTHON ?= python3
VENV ?= .venv
PINS ?=
# The markers that `make test` selects.
TESTS ?= not medium and not slow
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

# The oldest JAX that we support, in an environment of its own.
OLDEST_JAX := 0.10.2
OLDEST_VENV ?= .venv-oldest
ON_OLDEST := $(MAKE) --no-print-directory VENV=$(OLDEST_VENV) PINS=jax==$(OLDEST_JAX)

# Runs the tests with these options in each setting of conftest.py. Status 5 means that a setting has none.
in_each_setting = for setting in float32 x64 devices; do \
	$(PYTEST) --setting $$setting $(1) $(ARGS) || [ $$? = 5 ] || exit 1; done

.PHONY: demo test test-xla test-versions test-oldest test-matrix test-all notebooks check docs
.PHONY: bench trust layers accelerator

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(call in_each_setting,-m "$(TESTS) and not notebooks")

test-xla: $(VENV)/.test
	$(PYTEST) --xla-defaults -m xla $(ARGS)

test-versions: $(VENV)/.test
	$(call in_each_setting,-m versions)

test-oldest:
	$(ON_OLDEST) test-versions

# Every test in the setting that it needs, and again in x64 on four devices.
test-matrix: $(VENV)/.test
	$(PYTEST) --setting float32 $(ARGS)
	$(PYTEST) --setting x64 $(ARGS)
	$(PYTEST) --setting devices --everything $(ARGS)

test-all: test-matrix notebooks
	$(PYTEST) --xla-defaults -m "xla or not slow" tests/driver tests/split tests/compat
	$(BIN)/python -m benchmarks.trust --count 2000 --dtype float64 --shape small tall wide
	$(ON_OLDEST) test-matrix

notebooks: $(VENV)/.test
	$(PYTEST) -m notebooks tests/test_notebooks.py

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# For real data: make bench ARGS="--data FOLDER"
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

# For a quick sample: make trust ARGS="--count 2000"
trust: $(VENV)/.test
	$(BIN)/python -m benchmarks.trust $(ARGS)

layers: $(VENV)/.test
	$(BIN)/python -m benchmarks.layers $(ARGS)

# It installs nothing if $(PYTHON) has a JAX, since that is the one which knows the machine's accelerator.
accelerator:
	if $(PYTHON) -c "import jax" 2> /dev/null; then $(PYTHON) -m benchmarks.accelerator $(ARGS); \
	else $(MAKE) $(VENV)/.demo && $(BIN)/python -m benchmarks.accelerator $(ARGS); fi

$(BIN)/python:
	$(if $(filter file,$(origin PYTHON)),bash .ci/recent-venv $(VENV))
	test -d $(VENV)/bin || $(PYTHON) -m venv $(VENV)

# Installs the extra of that name, and again when the dependencies change.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
