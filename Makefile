PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST := .venv-lowest
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
SPREAD := -n auto --maxprocesses 4 --dist loadscope
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: lab app test test-lowest lint notebooks bench validate lock

lab: $(READY)  ## Open JupyterLab on the tour
	$(BIN)/kpwidgets lab notebooks $(ARGS)

app: $(READY)  ## Open the Workbench as a page of its own
	$(BIN)/voila app/workbench.ipynb --Voila.ip=127.0.0.1 --token $(ARGS)

test: $(READY)  ## Unit tests, every notebook, and the widgets in a browser
	$(ONE_THREAD) $(BIN)/pytest $(SPREAD) \
		--nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg $(ARGS)

test-lowest:  ## The tests again, installed with the lowest versions that pyproject.toml allows
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tools/lowest_versions.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet -r $(LOWEST)/pins.txt -e ".[test]"
	PATH="$(CURDIR)/$(LOWEST)/bin:$$PATH" $(ONE_THREAD) $(LOWEST)/bin/pytest $(SPREAD) $(or $(ARGS),tests)

lint: $(READY)  ## Style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(READY)  ## Execute all notebooks again, in place
	$(BIN)/python tools/execute_notebooks.py $(ARGS)

bench: $(READY)  ## Speed and memory
	$(BIN)/python -m benchmarks $(ARGS)

validate: $(READY)  ## The statistics, on real frames and by Monte Carlo
	$(BIN)/python -m validation $(ARGS)

lock:  ## Pin the dependencies again; needs uv
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("kpwidgets needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	@echo "Installing into .venv. This takes a few minutes, once."
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps -e .
	touch $@
