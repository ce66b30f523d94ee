PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLIGHTS := configs/flights.yaml
LOGS := out/flights/logs
run = --log-dir $(LOGS)/$(1) --model out/flights/$(1).model
OLDEST = $(shell sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",.*/\1==\2/p' pyproject.toml)

.PHONY: demo test test-oldest test-sweep test-browser test-cluster wheel lint bench

demo: $(VENV)/.demo
	$(BIN)/python examples/flights_data.py
	$(BIN)/raysolve train $(FLIGHTS) --log-dir $(LOGS)/default
	$(BIN)/raysolve train $(FLIGHTS) $(call run,asaga) --solver asaga --sharing atomic --threads 2
	$(BIN)/raysolve train $(FLIGHTS) $(call run,kromagnon) --solver kromagnon --workers 2 --threads 1
	$(BIN)/raysolve scale $(FLIGHTS) --log-dir $(LOGS)/scale --solver auto,asaga --repeats 1 --quiet
	@echo "\nTo see all four: $(BIN)/tensorboard --logdir $(LOGS)"

# Ray's nodes are taken for dead if they have to share the cores, so their tests run alone.
test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --ignore tests/cluster
	$(BIN)/pytest tests/cluster

# The same tests, in an environment with the lowest versions that pyproject.toml allows.
# Two versions of numba would keep replacing each other's kernels in one cache.
test-oldest:
	NUMBA_CACHE_DIR=$(abspath $(VENV))-oldest/kernels $(MAKE) test VENV=$(VENV)-oldest PINS="$(OLDEST)"

test-sweep: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 -m sweep --ignore tests/cluster
	$(BIN)/pytest -m sweep tests/cluster

test-browser: $(VENV)/.dev
	$(BIN)/pytest -m browser tests/tracking

# Needs Linux, root, and Debian's openssh-server, rsync, iproute2, vde-switch and vde-wirefilter.
test-cluster: wheel
	$(BIN)/pytest -m hosts tests/cluster

# Needs Linux and Debian's dataset-fashion-mnist. For a part: make bench ARGS="paths cancer-l2"
bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

wheel: $(VENV)/.dev
	$(BIN)/python -m build --wheel

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%

# One stamp file for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS:%="%")
	touch $@
