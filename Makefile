# Needs only Python 3.11 or newer, pip and make. uv is installed into .tools, and the project into .venv.
PYTHON ?= python3
UV := .tools/bin/uv
SYNC := $(UV) sync --frozen --inexact --python $(PYTHON)
BIN := .venv/bin

.PHONY: install demo test lint bench bench-alerts soak faults

install: $(UV)
	$(SYNC) --no-dev

demo: install
	$(BIN)/stopewatch demo

test: $(UV)
	$(SYNC)
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(UV)
	$(SYNC)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(UV)
	$(SYNC) --group bench
	for name in eikonal accuracy analysis service fanout scaling ingest geology dashboard cavern tomography; do \
		$(BIN)/python -m benchmarks.$$name || exit; done

bench-alerts: install
	$(BIN)/python -m benchmarks.false_alerts
	$(BIN)/python -m benchmarks.detection

soak: install
	$(BIN)/python -m benchmarks.soak

faults: install
	$(BIN)/python -m benchmarks.faults --kills 200

$(UV):
	$(PYTHON) -m pip install --quiet --target .tools "uv>=0.5"
