PYTHON ?= python3
BIN := .venv/bin

.PHONY: compiled test browser interop strain soak bench demo lint package clean

test: compiled
	$(BIN)/pytest --numprocesses 3 --ignore tests/browser --ignore tests/interop --ignore tests/strain

browser: compiled
	$(BIN)/pytest tests/browser

interop: compiled
	npm install --prefix tests/interop --no-package-lock --no-audit --no-fund --ignore-scripts
	$(BIN)/pytest tests/interop/test_npm.py

strain: compiled
	$(BIN)/pytest --numprocesses 3 --timeout 400 tests/strain

soak: compiled
	SOAK=1 $(BIN)/pytest --numprocesses 3 --timeout 1800 -rP tests/strain $(ARGS)

bench: compiled
	$(BIN)/python -m tests.bench $(ARGS)

demo: .venv-demo/ready
	.venv-demo/bin/willowd demo

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for system in linux darwin win32; do $(BIN)/mypy --platform $$system || exit; done
	$(BIN)/lint-imports

package: .venv/ready
	rm -rf dist
	$(BIN)/python -m build --wheel

# Or every command that the tests start compiles the sources anew, where Python may not cache them.
compiled: .venv/ready
	$(BIN)/python -m compileall -q capabilities protocol store willowd

clean:
	rm -rf .venv .venv-demo dist tests/interop/node_modules

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@
