# On Windows, run make from Git Bash.
VENV := .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif

# pip would spend minutes compiling modules that nothing imports. Python caches the others as it goes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint docs clean

demo: $(VENV)/.installed
	$(BIN)/python examples/cartpole.py

# The linters and the docs use one core each, so they run beside the tests.
test: export PYTHONUTF8 := 1
test: $(VENV)/.installed
	$(MAKE) -j2 pytest lint docs

pytest: export OMP_NUM_THREADS := 1
pytest: export OPENBLAS_NUM_THREADS := 1
pytest: $(VENV)/.installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: export NO_MKDOCS_2_WARNING := 1
docs: $(VENV)/.installed
	$(BIN)/mkdocs build --strict

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

clean:
	rm -rf $(VENV) site .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
