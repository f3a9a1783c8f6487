PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-services test-frameworks lint docs bench

demo: $(VENV)/.xgboost
	$(BIN)/python examples/xgboost_manual.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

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
bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks $(ARGS)

$(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
