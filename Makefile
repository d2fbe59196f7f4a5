PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test slow lint docs notebooks wheel bench bench-gpu

demo: .venv/.base
	$(BIN)/jaxmsm fit jaxmsm/datasets/example.csv --unit years --out out \
		--model "healthy->ill, healthy->dead, ill->dead" --exact dead

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not notebooks and not slow"

slow: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/.dev
	$(BIN)/pytest tests/test_notebooks.py -m notebooks

wheel: .venv/.dev
	$(BIN)/python .ci/check_package.py

bench: .venv/.base
	$(BIN)/python benchmarks/speed.py

bench-gpu: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[cuda]"
	$(BIN)/python benchmarks/speed.py --platform cuda

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.base
