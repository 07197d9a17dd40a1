PYTHON ?= python3
BIN := .venv/bin
RUN ?= runs/quickstart-$(shell date +%Y%m%d-%H%M%S)
# The sharding tests need DeepSpeed, and skip where it does not install.
TEST_EXTRAS := $(shell [ "$$(uname)" = Linux ] && echo dev,deepspeed || echo dev)

.PHONY: quickstart test lint check-install

quickstart: .venv/installed
	$(BIN)/vlnorm train --config quickstart --output_dir $(RUN)

test: .venv/installed-dev
	$(BIN)/pytest -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install: .venv/installed-dev
	PYTHON=$(BIN)/python scripts/check_install.sh wheel --max_steps 2 --max_eval_questions 8

.venv/installed: pyproject.toml
	PYTHON=$(PYTHON) scripts/make_venv.sh .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[$(TEST_EXTRAS)]'
	touch $@
