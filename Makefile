PYTHON_VERSION := $(shell cat .python-version)
PYTHON ?= python$(PYTHON_VERSION)
BIN := .venv/bin
PIP_INSTALL = -m pip install $(PIP_FLAGS)

# Campaigns and tests start many processes. Each module is compiled once, when it is first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install install-dev demo docs test test-slow test-oldest lint check-environment

# $(call require_python,INTERPRETER,ADVICE)
require_python = $(1) --version 2>/dev/null | grep -q -F 'Python $(PYTHON_VERSION).' || { \
	echo "Redouble needs Python $(PYTHON_VERSION), but $(1) is $$($(1) --version 2>/dev/null || echo missing). $(2)" >&2; \
	exit 1; }

.venv:
	@$(call require_python,$(PYTHON),Install that version or give its path: make PYTHON=/path/to/python$(PYTHON_VERSION))
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

# An existing .venv may hold the user's own packages, so it is never replaced.
check-environment: | .venv
	@$(call require_python,$(BIN)/python,Delete or rename .venv and run make again.)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt | check-environment
	@echo "Installing Redouble into .venv. The first time, this takes a few minutes."
	$(BIN)/python $(PIP_INSTALL) -c constraints.txt -e .
	@touch $@

install-dev: .venv/installed-dev

.venv/installed-dev: pyproject.toml constraints.txt | check-environment
	@echo "Installing Redouble, its development tools and its peers into .venv."
	$(BIN)/python $(PIP_INSTALL) -c constraints.txt -e '.[dev,peers]'
	@touch .venv/installed $@

demo: install
	$(BIN)/redouble run borehole

# Any warning, such as a broken link or anchor, fails the build.
docs: install-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

test: install-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

# Whole studies, a real Slurm where there is one, and features three at a time.
test-slow: install-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile --slow -m slow

# The tests, with each dependency at its declared lower bound. TESTS= chooses some of them.
OLDEST := build/oldest

$(OLDEST)/installed: pyproject.toml .ci/lower_bounds.py | check-environment
	$(BIN)/python -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/lower_bounds.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python $(PIP_INSTALL) -c $(OLDEST)/constraints.txt -e '.[dev]'
	@touch $@

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python -m pytest $(TESTS)

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
