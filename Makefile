PYTHON ?= python3
unexport PYTHONDONTWRITEBYTECODE
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cluster test-lowest lint

demo: $(VENV)/.installed
	$(BIN)/paropt run examples/lynx_hare/study.toml
	$(BIN)/paropt report examples/lynx_hare/runs/study

# Ray probes cloud metadata addresses as it starts, so the tests get a network with no way out.
# Where the system allows none, the tests that start Ray skip, unless PAROPT_TEST_RAY=1.
# Three at a time keep two cores busy, since many tests wait for a process.
test: $(VENV)/.installed-dev
	@if .ci/loopback-only true 2>/dev/null; then isolate=.ci/loopback-only; \
	else echo "No network namespace here: tests that start Ray are skipped. Opt in with PAROPT_TEST_RAY=1."; fi; \
	$$isolate $(BIN)/python -m pytest -n 3 --dist loadfile $(ARGS)

# What is too slow for CI: a real SLURM, pip environments, chaos and more signals on Ray, and
# further seeds for the default solver.
# See docs/guides/clusters.md.
test-cluster: $(VENV)/.installed-dev
	.ci/loopback-only $(BIN)/python -m pytest -m slow $(ARGS)

test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z]*\).*>=\([0-9.]*\)[";].*/\1==\2/p' pyproject.toml > build/lowest/pins.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/pins.txt --editable '.[test]'
	.ci/loopback-only build/lowest/bin/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	echo linux darwin win32 | xargs -n 1 -P 3 sh -c '$(BIN)/mypy --platform $$0 --cache-dir .mypy_cache/$$0'

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("paropt needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

# Python compiles the few modules that are imported in less time than pip takes for all.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[test,lint]'
	@touch $@ $(VENV)/.installed
