PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test notebooks lint docs

demo: .venv/installed
	$(BIN)/jaxmag demo --out demo --overwrite

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not notebook"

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

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
