# Every target does its own set-up, and needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# Tests spend much of their time waiting. Each process has its own service and Ray, and takes whole
# files. `make test PARALLEL=` runs one test at a time.
PARALLEL ?= --numprocesses=2 --dist=loadfile
BENCHMARKS := fingerprints ablation fits wide paper exact honesty costly overhead workers crowd faults service page

.PHONY: demo test test-slow test-cluster test-lowest lint lock $(BENCHMARKS:%=bench-%)

demo: .venv/.demo
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m tests.fetch
	$(BIN)/python -m pytest $(PARALLEL)

test-slow: .venv/.test
	$(BIN)/python -m tests.fetch
	$(BIN)/python -m pytest -m slow

test-cluster: .venv/.test
	$(BIN)/python -m pytest -m cluster tests/cluster

# The tests that lean hardest on libraries, with the oldest release that we allow of each.
LIBRARY_TESTS := tests/cli tests/client tests/files tests/core/test_catalogue.py \
	tests/adapters/test_least_squares.py \
	$(patsubst %,tests/service/test_%.py,jobs limits openapi operations store version_1)
test-lowest: .venv/lowest/.installed
	.venv/lowest/bin/python -m pytest $(PARALLEL) --disable-warnings $(LIBRARY_TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BENCHMARKS:%=bench-%): bench-%: .venv/.bench
	$(BIN)/python -m benchmarks.$* $(ARGS)

# Pins what pyproject.toml asks for. Each file agrees with the pins of the widest one.
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--no-header --no-annotate
lock: $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(COMPILE) --group bench -o requirements/bench.txt
	$(COMPILE) -c requirements/bench.txt --group test -o requirements/test.txt
	$(COMPILE) -c requirements/bench.txt --group demo -o requirements/demo.txt
	$(COMPILE) -c requirements/bench.txt -o requirements/runtime.txt
	$(COMPILE) --extra plot --resolution lowest-direct --no-deps > .venv/floors.txt
	$(COMPILE) -c .venv/floors.txt --group test -o requirements/lowest.txt

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hjprox needs Python 3.11+")'
	$(PYTHON) -m venv .venv

define install
	$(@D)/bin/python -m pip install --quiet -r $<
	$(@D)/bin/python -m pip install --quiet --no-deps --editable .
	touch $@
endef

.PRECIOUS: .venv/.%
.venv/.%: requirements/%.txt pyproject.toml | $(BIN)/python
	$(install)

.venv/lowest/.installed: requirements/lowest.txt pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(install)
