PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test quick release-check exhaustive docs lint bench accuracy clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	@$(BIN)/python -m jaxscore.cli.demo

test: lint
	$(PYTEST) -m "not release and not exhaustive"

quick: lint
	$(PYTEST) -m "not slow and not release and not exhaustive"

release-check: $(VENV)/.has-dev
	$(PYTEST) -m release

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
	$(BIN)/python -m bench.files
	$(BIN)/python -m bench.variables
	$(BIN)/python -m bench.first_calls

accuracy: $(VENV)/.has-dev
	$(BIN)/python -m bench.accuracy

clean:
	rm -rf $(VENV) site .mypy_cache .pytest_cache .ruff_cache .import_linter_cache .jax_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
