# Every target does its own set-up, and needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS := fingerprints ablation fits wide paper exact honesty costly overhead workers crowd faults service page

.PHONY: demo test test-slow test-cluster lint lock $(BENCHMARKS:%=bench-%)

demo: .venv/.demo
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/python -m pytest

test-slow: .venv/.test
	$(BIN)/python -m pytest -m slow

test-cluster: .venv/.test
	$(BIN)/python -m pytest -m cluster tests/cluster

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

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hjprox needs Python 3.11+")'
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/.%
.venv/.%: requirements/%.txt pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -r $<
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
