# The Python that .venv is made with: make demo PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
# Compiling all of torch to bytecode would be a third of an install. Python caches what it uses.
INSTALL := pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
# One thread for each of the two workers, whose idle threads would otherwise spin.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := pytest -q -n 2 --dist worksteal

.PHONY: demo test quick lint mypy pytest lowest docs notebooks

# The versions of requires-python in pyproject.toml.
FITS := -c 'import sys; print((3, 11) <= sys.version_info[:2] < (3, 14))' 2>/dev/null | grep -q True
REQUIRE_PYTHON = @$(PYTHON) $(FITS) || { \
	echo "brcl needs Python 3.11 to 3.13, which $(PYTHON) is not. Name another, as in: make demo PYTHON=python3.12" >&2; \
	exit 1; }

# A .venv whose Python is broken or does not fit is made anew.
ifneq ($(shell $(BIN)/python $(FITS) && echo fits),fits)
.PHONY: $(BIN)/python .venv/.demo .venv/.dev .venv/.docs
endif

# Pretrain BRCL on three bundled cities, and probe it in the fourth.
demo: .venv/.demo
	$(BIN)/python scripts/pretrain.py
	$(BIN)/python scripts/linear_probe.py

# Every check and every test.
test: lint
	$(MAKE) -j 2 mypy pytest

# For everyday work: all but mypy and the tests that tests/slow.txt lists.
quick: lint
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m "not slow"

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports

mypy: .venv/.dev
	$(BIN)/mypy

pytest: .venv/.dev
	$(ONE_THREAD) $(BIN)/$(PYTEST)

# The quick tests and those of export, on the oldest versions that pyproject.toml allows.
lowest: build/lowest/.done
	$(ONE_THREAD) build/lowest/bin/$(PYTEST) -m "not slow"
	$(ONE_THREAD) build/lowest/bin/$(PYTEST) -m slow -k export

# The site, in build/site. Any warning, such as for a broken link, is an error.
docs: .venv/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "To read it: $(BIN)/python -m http.server -b 127.0.0.1 -d build/site"

# Run the notebooks and save them with their figures.
notebooks: .venv/.dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(REQUIRE_PYTHON)
	$(PYTHON) -m venv --clear .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) -c constraints.txt -e .
	touch $@

.venv/.dev .venv/.docs: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) -c constraints.txt -e ".[$*]"
	touch $@ .venv/.demo

build/lowest/.done: pyproject.toml tools/lowest_versions.py
	$(REQUIRE_PYTHON)
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) tools/lowest_versions.py > $(@D)/floors.txt
	$(@D)/bin/$(INSTALL) -c $(@D)/floors.txt -e ".[test]"
	touch $@
