PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo lint compiled ready check test exhaustive bounds

demo: $(VENV)/demo-installed
	$(BIN)/python pipelines/demo.py demo-output

lint: $(VENV)/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests start many processes, each of which would otherwise compile the package and its kernels for itself.
compiled: $(VENV)/dev-installed
	$(BIN)/python -m compileall -q kpdask
	$(BIN)/python tests/support/warm_up.py

# Each keeps one core busy.
ready: $(VENV)/dev-installed
	$(MAKE) --no-print-directory --jobs 2 lint compiled

check: ready
	$(PYTEST) -m "not slow and not exhaustive"

test: ready
	$(PYTEST) -m "not exhaustive"

exhaustive: ready
	$(PYTEST) -m exhaustive

# Jobs that use every extra at the lower bounds of pyproject.toml, and the newest versions on the newest Python at hand.
bounds: $(VENV)/dev-installed
	$(BIN)/python tests/support/bounds.py $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv --quiet --native-tls pip install --python $(BIN)/python --compile-bytecode --editable ".[$*]"
	touch $@
