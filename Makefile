PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IN_PARALLEL := -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/python $(IN_PARALLEL)
FLOORS := build/floors
NEWEST := build/newest
# Each is started, since a version manager leaves commands on the PATH that do not run.
NEWEST_PYTHON ?= $(shell for minor in $$(seq 20 -1 12); do \
	python3.$$minor -c '' 2>/dev/null && echo python3.$$minor && break; done)
# The tests that lean most on other libraries.
AT_FLOORS := tests/imaging/io tests/imaging/report tests/cli/test_restore.py \
	tests/inference/pyro_models tests/inference/compiling/test_fusing.py \
	tests/inference/compiling/test_replay.py tests/samplers/test_training.py tests/test_stored.py

.PHONY: demo test test-slow test-floors test-newest test-gpu lint docs benchmark

demo: $(VENV)/with-core
	$(BIN)/torchlmc demo --restore --force

test: $(VENV)/with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/with-test
	$(PYTEST) -m slow

# It upgrades on every run, since libraries are released while setup.cfg stands still.
test-newest: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --upgrade --upgrade-strategy eager --editable ".[newest]"
	$(NEWEST)/bin/python $(IN_PARALLEL) -m "not slow"

test-floors: $(FLOORS)/installed
	$(FLOORS)/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 -m "not slow" $(AT_FLOORS)

test-gpu: $(VENV)/with-test-gpu
	$(BIN)/python -m scripts.benchmarks.gpu

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/with-docs
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet --write-all --fresh-env \
		--conf-dir docs --doctree-dir build/doctrees . build/site

benchmark: $(VENV)/with-bench
	$(BIN)/python -m scripts.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(NEWEST)/bin/python:
	$(or $(NEWEST_PYTHON),$(error no Python 3.12 or later is on the PATH; set NEWEST_PYTHON to one)) \
		-m venv $(NEWEST)

# Each lower bound of setup.cfg becomes a pin.
$(FLOORS)/installed: setup.cfg
	$(PYTHON) -m venv --clear $(FLOORS)
	grep -oE '[a-z][a-z0-9-]*>=[0-9.]+' setup.cfg | sed 's/>=/==/' > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --constraint $(FLOORS)/pins.txt hypothesis pytest-xdist \
		--editable ".[arviz,fits,microscopy,pyro,raw]"
	touch $@

# A marker for each extra that has been installed.
$(VENV)/with-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
