PYTHON ?= python3
BIN := .venv/bin
PLUGINS := baselines lowrank example
SETUP := pyproject.toml $(PLUGINS:%=plugins/pnpframe-%/pyproject.toml)

.PHONY: demo test lint install install-dev wheel-check

demo: install
	@$(BIN)/pnpframe demo

# The torch and bm4d plugins are tested too if you have installed them.
test: install-dev
	@set -e; for plugin in plugins/pnpframe-*; do \
		if $(BIN)/pip show -q $${plugin#plugins/} 2>/dev/null; then (cd $$plugin && ../../$(BIN)/pytest -q); fi; \
	done
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy pnpframe plugins/*/pnpframe_*/*.py
	$(BIN)/lint-imports --no-cache

# The demo must run from the wheel alone, outside the checkout.
wheel-check: install-dev
	@set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m build --outdir "$$scratch" . >"$$scratch/log" 2>&1 || { cat "$$scratch/log"; exit 1; }; \
	$(PYTHON) -m venv "$$scratch/venv"; cd "$$scratch"; \
	venv/bin/pip install -q --no-compile *.whl; venv/bin/pnpframe demo

install: .venv/.installed
install-dev: .venv/.installed-dev

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: $(SETUP) | $(BIN)/pip
	$(BIN)/pip install -q -e '.[skimage,cluster]' $(PLUGINS:%=-e plugins/pnpframe-%)
	@touch $@

.venv/.installed-dev: $(SETUP) | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]' $(PLUGINS:%=-e plugins/pnpframe-%)
	@touch $@ .venv/.installed
