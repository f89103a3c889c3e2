# Each target sets up .venv by itself. TORCH=torch takes the newest build instead, and
# VENV=/path/to/yours TORCH=torch keeps the torch of an environment that you have.
PYTHON ?= python3
TORCH ?= torch==2.13.0
# For a torch that brings no Triton, the one that torch 2.13.0 pins. Only Linux has any.
TRITON ?= triton==3.7.1; sys_platform == 'linux'
# The tests use Triton's interpreter, which before 3.7 fails with a later NumPy.
OLD_NUMPY = numpy<2.4
VENV ?= .venv
DEEPINV_VENV ?= .venv-deepinv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n 2 --dist worksteal -p no:benchmark
# A stamp for each choice of torch, so that another one is installed.
STAMP = $(firstword $(shell echo "$(TORCH)" | cksum)).installed

# Packages are installed without bytecode, which is quicker; let Python keep what it does compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-compiled rehearse test-odl test-deepinv lint docs figures bench bench-save bench-compare

demo: $(VENV)/cli.$(STAMP)
	$(BIN)/linfbp demo --overwrite

test: $(VENV)/dev.$(STAMP)
	$(PYTEST) -m "not compiled"

test-compiled: $(VENV)/dev.$(STAMP)
	$(PYTEST) -m compiled

rehearse: $(VENV)/dev.$(STAMP)
	$(BIN)/python -m bench.qualify --device cpu --output out/rehearsal --overwrite

# These two releases of ODL need different releases of NumPy, so each has a folder of its own.
test-odl: $(VENV)/dev.$(STAMP)
	set -e; for release in 0.8.3 1.0.0; do \
		test -d $(VENV)/odl-$$release || $(BIN)/pip install --quiet --no-compile --target $(VENV)/odl-$$release odl==$$release "setuptools<80"; \
		PYTHONPATH=$(abspath $(VENV))/odl-$$release $(BIN)/python -c "import odl"; \
		PYTHONPATH=$(abspath $(VENV))/odl-$$release $(PYTEST) -p no:odl_plugins tests/adapters/test_odl.py; \
	done

# deepinv needs torchvision, which needs the very build of torch that it was made for.
test-deepinv:
	test -x $(DEEPINV_VENV)/bin/python || $(PYTHON) -m venv $(DEEPINV_VENV)
	$(DEEPINV_VENV)/bin/pip install --quiet --no-compile deepinv pytest hypothesis -e .
	$(DEEPINV_VENV)/bin/pytest tests/project/test_deepinv.py

lint: $(VENV)/dev.$(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs.$(STAMP)
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

figures: $(VENV)/cli.$(STAMP)
	$(BIN)/python -m docs.scripts.idea
	$(BIN)/python -m docs.scripts.scanners
	$(BIN)/python -m docs.scripts.artefacts
	$(BIN)/linfbp demo --output docs/figures/demo.png --overwrite
	$(BIN)/python -c "from PIL import Image; path = 'docs/figures/demo.png'; Image.open(path).convert('RGB').quantize().save(path)"

bench: $(VENV)/dev.$(STAMP)
	$(BIN)/python -m bench.speed
	test -z "$(LINFBP_TOOLS)" || $(BIN)/python -m bench.speed.host

# Save timings before a change, and compare after it. CASES=bench/regressions/test_cone.py takes a part.
CASES ?= bench/regressions
BENCHMARK = $(BIN)/pytest $(CASES) --benchmark-min-rounds=3 --benchmark-columns=min,median,rounds --benchmark-sort=name

bench-save: $(VENV)/dev.$(STAMP)
	$(BENCHMARK) --benchmark-autosave

bench-compare: $(VENV)/dev.$(STAMP)
	$(BENCHMARK) --benchmark-compare --benchmark-compare-fail=median:20%

$(VENV)/%.$(STAMP): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --no-compile "$(TORCH)" -e ".[$*]"
	test $* != dev || $(BIN)/python -c "import triton" 2>/dev/null || $(BIN)/pip install --no-compile "$(TRITON)"
	test $* != dev || ! $(BIN)/pip show triton 2>/dev/null | grep -q '^Version: 3\.[0-6]\.' || $(BIN)/pip install --no-compile "$(OLD_NUMPY)"
	rm -f $(VENV)/$*.*.installed
	touch $@
