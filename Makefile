PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# One thread a process: the work is spread over processes, and benchmarks compare like with like.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: book test test-reruns test-all test-site lint lab bench lock clean

book: .venv/installed
	$(BIN)/qlib build

test: .venv/installed
	$(BIN)/python -m pytest --numprocesses auto --dist loadgroup -m "not rerun"

test-reruns: .venv/installed
	$(BIN)/python -m pytest --numprocesses auto -m rerun tests/notebooks

# Both in one session, so that no core waits between them.
test-all: .venv/installed
	$(BIN)/python -m pytest --numprocesses auto --dist loadgroup

# These tests read the built site, and need Chromium.
test-site: book
	$(BIN)/python -m pytest --numprocesses auto tests/site

lint: .venv/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

lab: .venv/installed
	JUPYTERLAB_SETTINGS_DIR=$(CURDIR)/.jupyter/settings $(BIN)/jupyter lab

bench: .venv/installed-bench
	$(BIN)/python -m tests.benchmarks $(TOPICS)

lock: .venv/installed
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt

clean:
	rm -rf _build

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) '.[book,dev]'
	touch $@

.venv/installed-bench: .venv/installed
	$(INSTALL) '.[bench]'
	touch $@
