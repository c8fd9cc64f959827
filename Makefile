# Each target first sets up .venv, and does so again whenever pyproject.toml changes.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test test-lowest lint

example: .venv/.installed
	$(BIN)/polopt optimize models/real-trunk.toml

test: .venv/.installed-dev
	$(BIN)/pytest -q -n 3 --dist worksteal

# The same tests, on the lowest version of each library that pyproject.toml allows.
test-lowest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable ".[dev]"
	.venv-lowest/bin/pytest -q -n 3 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed
