PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test mypy pytest notebooks

# Pretrain BRCL on three bundled cities, and probe it in the fourth.
demo: .venv/.demo
	$(BIN)/python scripts/pretrain.py
	$(BIN)/python scripts/linear_probe.py

test: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(MAKE) -j 2 mypy pytest

mypy: .venv/.dev
	$(BIN)/mypy

pytest: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal

# Run the notebooks and save them with their figures.
notebooks: .venv/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.demo
