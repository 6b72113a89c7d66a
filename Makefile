PYTHON ?= python3
UV ?= uv
PYTEST_ARGS ?= -n 2
BIN := .venv/bin
TESTED := .[dev,docs,moabb,peers]

.PHONY: demo test lint docs constraints test-newest test-oldest

demo: .venv/.package
	$(BIN)/eegheads demo

test: .venv/.dev
	$(BIN)/pytest -q $(PYTEST_ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build

.venv/.package: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e '$(TESTED)'
	touch $@ .venv/.package

.venv/.docs: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e '.[docs]'
	touch $@ .venv/.package

# The targets below are for maintainers, and need uv.

constraints:
	$(UV) pip compile -q pyproject.toml --universal --python-version 3.11 --all-extras --upgrade \
		--no-header --no-annotate --output-file constraints.txt

# The oldest releases have wheels only for the oldest Python. The peers would lift several of the lower bounds.
test-oldest: INTERPRETER := 3.11
test-oldest: INSTALL := --resolution lowest-direct -e '.[dev,moabb]'
test-newest: INTERPRETER := $(PYTHON)
test-newest: INSTALL := -e '$(TESTED)'

test-newest test-oldest: test-%:
	$(UV) venv -q --clear --seed --python $(INTERPRETER) .venv-$*
	$(UV) pip install -q --compile-bytecode --python .venv-$* $(INSTALL)
	.venv-$*/bin/pytest -q $(PYTEST_ARGS)
