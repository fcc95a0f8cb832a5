PYTHON ?= python3
BIN := .venv/bin

.PHONY: test demo lint package clean

test: .venv/ready
	$(BIN)/pytest

demo: .venv-demo/ready
	.venv-demo/bin/willowd demo

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

package: .venv/ready
	rm -rf dist
	$(BIN)/python -m build --wheel

clean:
	rm -rf .venv .venv-demo dist

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@
