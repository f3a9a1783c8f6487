PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest test-services test-frameworks lint docs bench

demo: $(VENV)/.xgboost
	$(BIN)/python examples/xgboost_manual.py

# The tests start hundreds of processes, and without bytecode each would compile the package again.
# They also wait for those processes, so three workers keep two cores busier than two would.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n 3 --dist worksteal

# The same tests, in an environment of their own with the oldest libraries that are declared.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) tests/lowest.py > $(VENV)-lowest/constraints.txt
	PIP_CONSTRAINT=$(abspath $(VENV)-lowest/constraints.txt) $(MAKE) VENV=$(VENV)-lowest $(VENV)-lowest/.dev
	$(MAKE) VENV=$(VENV)-lowest test

# Needs the servers of PostgreSQL and MariaDB (on Debian: apt-get install postgresql mariadb-server).
test-services: $(VENV)/.dev
	$(BIN)/python -m pytest -q -m services

# Installs torch, Lightning, Transformers, Hydra, Dask and MLflow. To spare several GB, first put
# a CPU build of torch into the environment.
test-frameworks: $(VENV)/.frameworks
	$(BIN)/python -m pytest -q -o addopts= tests/frameworks

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# make bench ARGS="overhead --data DIR" regenerates chosen tables only.
# Syne Tune's own requirements would put the GPU build of XGBoost over xgboost-cpu.
bench: $(VENV)/.bench
	$(BIN)/python -m pip install -q --no-deps syne-tune
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m tests.benchmarks $(ARGS)

$(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
