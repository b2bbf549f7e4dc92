PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo lint bytecode check test bounds

demo: $(VENV)/demo-installed
	$(BIN)/python pipelines/demo.py demo-output

lint: $(VENV)/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests start many processes, each of which would compile the package if Python is set to write no bytecode.
bytecode: $(VENV)/dev-installed
	$(BIN)/python -m compileall -q kpdask

check: lint bytecode
	$(PYTEST) -m "not slow"

test: lint bytecode
	$(PYTEST)

# Jobs that use every extra at the lower bounds of pyproject.toml, and the newest versions on the newest Python at hand.
bounds: $(VENV)/dev-installed
	$(BIN)/python tests/support/bounds.py $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv --quiet --native-tls pip install --python $(BIN)/python --compile-bytecode --editable ".[$*]"
	touch $@
