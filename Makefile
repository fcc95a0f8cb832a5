PYTHON ?= python3
BIN := .venv/bin
# This is the released commit, which the working tree must go on syncing with.
RELEASE := e966d9a

UV := $(BIN)/uv --quiet --no-python-downloads
TEST_TOOLS := hypothesis noiseprotocol pytest pytest-timeout pytest-trio
# Between them, these use every dependency.
QUICK := tests/installs tests/capabilities/test_encodings.py tests/capabilities/test_sealing.py \
	tests/protocol/test_compression.py tests/protocol/test_noise.py tests/store/model/test_content.py \
	tests/willowd/daemon/test_pairing.py tests/willowd/net/test_mdns.py \
	tests/willowd/gateway/test_admission.py tests/e2e/test_gateway.py
QUICK_ARGS := -q --deselect tests/e2e/test_gateway.py::test_requests_connections_and_sizes_have_caps

.PHONY: compiled test unprivileged stories browser interop release stress soak bench windows
.PHONY: wheels lowest newest demo lint package installed-demo released clean

test: compiled
	$(BIN)/pytest --numprocesses 4 --dist worksteal $(ARGS)

# Root may read and write any file, which hides faults. This lets root run these tests as another user.
unprivileged:
	.ci/unprivileged make test stories

stories: compiled
	$(BIN)/pytest --numprocesses 4 --dist worksteal tests/stories tests/model $(ARGS)

browser: compiled
	$(BIN)/pytest tests/browser

interop: compiled
	npm install --prefix tests/interop --no-package-lock --no-audit --no-fund --ignore-scripts
	$(BIN)/pytest tests/interop/test_npm.py

release: compiled released
	$(BIN)/pytest --numprocesses 3 tests/release

stress: compiled released
	$(BIN)/pytest --numprocesses 4 --dist worksteal --timeout 400 tests/stress

soak: compiled released
	SOAK=1 $(BIN)/pytest --numprocesses 3 --timeout 1800 -rP tests/stress $(ARGS)

bench: compiled .venv-syncthing2/bin/syncthing
	$(BIN)/python -m bench --syncthing syncthing --syncthing .venv-syncthing2/bin/syncthing $(ARGS)

windows: compiled .venv-wine/ready
	tests/wine/suite $(ARGS)
	tests/wine/session $(BIN)/pytest -q tests/wine

wheels: .venv/ready
	$(BIN)/python tests/installs/wheels.py

# The test tools are installed afterwards, or they would be at their oldest releases too.
lowest: compiled
	$(UV) venv --clear --python $(BIN)/python .venv-lowest
	$(UV) pip install --python .venv-lowest --only-binary :all: --resolution lowest-direct -r pyproject.toml
	$(UV) pip install --python .venv-lowest --compile-bytecode --editable . $(TEST_TOOLS)
	.venv-lowest/bin/pytest $(QUICK_ARGS) $(QUICK)

# Python and pytest must not look in the checkout first, so that the installed wheel is what runs.
newest: .venv/ready .venv-python3.14/bin/python
	$(UV) venv --clear --python .venv-python3.14/bin/python .venv-newest
	$(UV) build --wheel --python .venv-newest --out-dir .venv-newest/dist
	$(UV) pip install --python .venv-newest --compile-bytecode --only-binary :all: .venv-newest/dist/*.whl $(TEST_TOOLS)
	ln -s ../tests .venv-newest/tests
	.venv-newest/bin/python -c 'import importlib.util; assert not importlib.util.find_spec("biscuit_auth")'
	.venv-newest/bin/pytest $(QUICK_ARGS) -o pythonpath=.venv-newest -k 'not biscuit' $(QUICK) \
		tests/willowd/gateway/test_short_links.py tests/e2e/test_short_links.py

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

# The demo runs from a wheel that is installed outside the checkout.
installed-demo: package
	place=$$(mktemp -d) && trap 'rm -rf "$$place"' EXIT && $(PYTHON) -m venv "$$place/venv" && \
		"$$place/venv/bin/pip" install --quiet dist/*.whl && cd "$$place" && venv/bin/willowd demo

released: .venv-release/$(RELEASE)

# Or every command that the tests start compiles the sources anew, where Python may not cache them.
compiled: .venv/ready
	$(BIN)/python -m compileall -q capabilities protocol store willowd

clean:
	rm -rf .venv .venv-* dist tests/interop/node_modules

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv-demo/ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv-release/$(RELEASE):
	$(PYTHON) -m venv --clear .venv-release
	git archive --output .venv-release/source.tar --prefix source/ $(RELEASE)
	.venv-release/bin/pip install --quiet .venv-release/source.tar
	touch $@

.venv-python3.14/bin/python:
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv-python3.14 --override-channels --channel conda-forge python=3.14

.venv-syncthing2/bin/syncthing:
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv-syncthing2 --override-channels --channel conda-forge syncthing=2.0.15

.venv-wine/ready: .venv/ready tests/wine/install tests/wine/random.c tests/wine/sitecustomize.py
	tests/wine/install
	touch $@
