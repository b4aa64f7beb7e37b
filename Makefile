PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test quick test-every-layer test-oldest lint docs notebooks dist

demo: $(INSTALLED)
	$(BIN)/tvtorch demo --force

test: $(INSTALLED)-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

quick: $(INSTALLED)-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-every-layer: $(INSTALLED)-dev
	TVTORCH_EVERY_LAYER=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The lower bounds of pyproject.toml, in an environment of their own.
OLDEST := torch==2.6.0 torchvision==0.21.0 numba==0.60.0 numpy==1.26.4 scipy==1.14.0

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install $(OLDEST) -e ".[dev]"
	.venv-oldest/bin/pytest -q -n 2

lint: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)-dev
	$(BIN)/mkdocs build --strict

notebooks: $(INSTALLED)-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --timeout 120 notebooks/*.ipynb

dist: $(INSTALLED)-dev
	$(BIN)/python -m build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

$(INSTALLED)-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e ".[dev]"
	touch $@ $(INSTALLED)
