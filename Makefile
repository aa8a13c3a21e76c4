PYTHON ?= python3
BIN := .venv/bin
CUDA := .venv/cuda
LOWEST := .venv/lowest
# Installing builds the native kernels.
INSTALLED_FROM := pyproject.toml constraints.txt jaxmag/native/build.py $(wildcard jaxmag/native/src/*)

.PHONY: demo install test test-slow test-lowest sanitize notebooks lint docs gpu-compile

demo: .venv/installed
	$(BIN)/jaxmag demo --out demo --overwrite

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not notebook and not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# With the oldest version that pyproject.toml allows of each dependency, in an environment apart.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile -q --python $(LOWEST) --resolution lowest-direct --only-binary :all: \
		pyproject.toml -o $(LOWEST)/versions.txt
	$(BIN)/uv pip install -q --python $(LOWEST) -c $(LOWEST)/versions.txt -r pyproject.toml --extra dev
	PYTHONPATH=$(CURDIR) $(LOWEST)/bin/python -m pytest -q -n 2 --dist loadfile -m "not notebook"

sanitize: .venv/installed-dev
	$(BIN)/python -m tests.native.sanitize

# Empty XLA_FLAGS give the compiler that users get, where the tests take a quicker one.
notebooks: .venv/installed-dev
	XLA_FLAGS= $(BIN)/pytest -q -n 2 -m notebook tests/test_notebooks.py

# CUDA's compiler stays out of the environment, where JAX would look for a card at every start.
gpu-compile: .venv/installed-dev $(CUDA)/installed
	JAX_PLATFORMS=cpu PYTHONPATH=$(CUDA) PATH="$(CUDA)/nvidia/cu13/bin:$$PATH" \
	XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cu13 $(BIN)/python -m benchmarks.gpu $(CASES)

$(CUDA)/installed: constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-deps --upgrade -c constraints.txt --target $(CUDA) \
		jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-nvvm
	touch $@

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
