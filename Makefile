PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check docs notebooks bench

demo: .venv/.demo
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/.test
	$(BIN)/python -m pytest -m notebooks tests/test_notebooks.py

# For real data: make bench ARGS="--data FOLDER"
bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Installs the extra of that name, and again when the dependencies change.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
