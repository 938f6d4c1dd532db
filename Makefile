# Every target sets up what it needs in ./.venv, or, for `versions`, in ./.envs.
PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

PYTEST_OPTIONS := -n auto --dist loadfile
# What depends most on the releases of other libraries.
SHORT := -m "not slow" $(addprefix tests/,compiler engines comm linalg plot released restart)

.PHONY: demo test test-outside quick bytecode versions lint docs bench

demo: .venv/.has-demo
	$(BIN)/tapebraid demo

test: bytecode
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

quick: bytecode
	$(BIN)/python -m pytest $(PYTEST_OPTIONS) -m "not slow and not mpi" -k "not jax"

# The tests start hundreds of processes. Where Python writes no bytecode, each would compile it anew.
bytecode: .venv/.has-dev
	$(BIN)/python -m compileall -q tapebraid

versions:
	.ci/versions oldest $(PYTEST_OPTIONS) $(SHORT)
	.ci/versions newest $(PYTEST_OPTIONS) $(SHORT)

# PETSc and a CPU build of PyTorch come from conda-forge, in an environment of their own.
OUTSIDE := .envs/outside

test-outside: $(OUTSIDE)/.ready
	$(OUTSIDE)/bin/python -c "import petsc4py.PETSc, pySDC, torch"
	$(OUTSIDE)/bin/python -m pytest tests/outside

$(OUTSIDE)/.ready: setup.cfg pyproject.toml
	micromamba create --yes --quiet --prefix $(CURDIR)/$(OUTSIDE) --override-channels -c conda-forge \
		python=3.11 pip pytorch-cpu petsc4py mpi4py mpich
	$(OUTSIDE)/bin/python -m pip install --quiet --disable-pip-version-check \
		--editable ".[autograd,scipy,testing]" pytest pytest-timeout pySDC
	@touch $@

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tapebraid

docs: .venv/.has-docs
	$(BIN)/mkdocs build --strict

bench: .venv/.has-dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# A stamp per extra, so that pip runs again only when the requirements change.
.venv/.has-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
