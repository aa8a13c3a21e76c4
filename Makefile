PYTHON ?= python3
BIN := .venv/bin
# Installing builds the native kernels.
INSTALLED_FROM := pyproject.toml constraints.txt jaxmag/native/build.py $(wildcard jaxmag/native/src/*)

.PHONY: demo install test sanitize notebooks lint docs

demo: .venv/installed
	$(BIN)/jaxmag demo --out demo --overwrite

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not notebook"

sanitize: .venv/installed-dev
	$(BIN)/python -m tests.native.sanitize

# Empty XLA_FLAGS give the compiler that users get, where the tests take a quicker one.
notebooks: .venv/installed-dev
	XLA_FLAGS= $(BIN)/pytest -q -n 2 -m notebook tests/test_notebooks.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxmag
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going -E -b html docs build/docs

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(INSTALLED_FROM) | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-dev: $(INSTALLED_FROM) | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
