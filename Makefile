# Each target sets up .venv by itself. TORCH=torch takes the newest build instead.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN = $(VENV)/bin

# Packages are installed without bytecode, which is quicker; let Python keep what it does compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: $(VENV)/cli.installed
	$(BIN)/linfbp demo --overwrite

test: $(VENV)/dev.installed
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/dev.installed
	mkdir -p out
	$(BIN)/pytest bench -q --benchmark-quiet --benchmark-json out/speed.json
	$(BIN)/python -m bench.speed.report out/speed.json

$(VENV)/%.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile "$(TORCH)" -e ".[$*]"
	touch $@
