# Every target sets up what it needs in ./.venv.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lint bench

demo: .venv/.has-mpich
	$(BIN)/tapebraid demo

test: .venv/.has-dev
	$(BIN)/python -m pytest -n auto --dist loadfile

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tapebraid

bench: .venv/.has-dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# A stamp per extra, so that pip runs again only when the requirements change.
.venv/.has-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
