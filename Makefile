PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IS_NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test quick release-check cuda-check gpu exhaustive docs lint bench accuracy clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	@$(BIN)/python -m jaxscore.cli.demo

test: lint
	$(PYTEST) -m "not release and not exhaustive"

quick: lint
	$(PYTEST) -m "not slow and not release and not exhaustive"

release-check: $(VENV)/.has-dev
	$(PYTEST) -m "release and not exhaustive"

# The CUDA compiler is large, so it has an environment of its own. It needs no GPU.
cuda-check:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.has-cuda-compiler
	JAX_PLATFORMS=cpu $(VENV)-cuda/bin/python -m bench.accelerators

# On your own GPU. For CUDA 12, run `make gpu GPU=cuda`.
GPU ?= cuda13
gpu:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.has-$(GPU)
	$(VENV)-gpu/bin/python -c 'import jax, sys; sys.exit("JAX finds no GPU." if jax.default_backend() == "cpu" else 0)'
	$(VENV)-gpu/bin/python -m bench.device

exhaustive: $(VENV)/.has-dev
	$(PYTEST) -m exhaustive

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.speed
	$(BIN)/python -m bench.fitting
	$(BIN)/python -m bench.risk
	$(BIN)/python -m bench.combine
	$(BIN)/python -m bench.ensembles
	$(BIN)/python -m bench.sweep
	$(BIN)/python -m bench.methods
	$(BIN)/python -m bench.training
	$(BIN)/python -m bench.families
	$(BIN)/python -m bench.verification
	$(BIN)/python -m bench.files
	$(BIN)/python -m bench.hubs
	$(BIN)/python -m bench.variables
	$(BIN)/python -m bench.normals
	$(BIN)/python -m bench.first_calls

accuracy: $(VENV)/.has-dev
	$(BIN)/python -m bench.accuracy
	$(BIN)/python -m bench.sampled

clean:
	rm -rf $(VENV) $(VENV)-cuda $(VENV)-gpu site .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .jax_cache

# An environment is made afresh unless it is complete and its Python is new enough.
$(VENV)/.made:
	@$(PYTHON) -c '$(IS_NEW_ENOUGH)' || { \
		echo "jaxscore needs Python 3.11 or later, but $(PYTHON) is $$($(PYTHON) -V 2>&1)." \
		"Name another, as in: make PYTHON=python3.13" >&2; exit 1; }
	@$(BIN)/python -c 'import pip; $(IS_NEW_ENOUGH)' 2>/dev/null || { \
		test ! -f $(VENV)/pyvenv.cfg || rm -rf $(VENV); $(PYTHON) -m venv $(VENV); }
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/.made
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
