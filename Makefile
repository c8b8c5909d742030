PYTHON ?= python3
BIN := .venv/bin
# Markers of the full install for development, and of the library's alone.
READY := .venv/.ready
DEMO_READY := .venv/.demo-ready

.PHONY: demo docs test lint

demo: $(DEMO_READY)
	$(BIN)/python examples/demo.py

docs: $(READY)
	$(BIN)/mkdocs build --strict

# One thread each, or the test processes fight over the cores.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 --editable ".[dev]"
	touch $@ $(DEMO_READY)

$(DEMO_READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 --editable .
	touch $@
