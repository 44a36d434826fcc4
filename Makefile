PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# The folder with the labelled scenes, for `make accuracy` and `make bench`.
DATA ?= ../shared

.PHONY: install demo test test-browser test-cluster test-dags test-packaging test-pool test-soak lint airflow accuracy bench lock

install: $(READY)

demo: $(BIN)/ncc
	$(BIN)/ncc demo $(ARGS)

# The tests start hundreds of processes, three at a time.
test: export PYTHONDONTWRITEBYTECODE :=
test: export OPENBLAS_NUM_THREADS := 1
test: $(READY)
	$(BIN)/python -m ncc_pipeline.engine.warm_up
	$(BIN)/pytest --numprocesses=3 --dist=loadfile --no-loadscope-reorder $(ARGS)

test-soak: $(READY)
	$(BIN)/pytest -m soak --capture=no $(ARGS)

test-browser test-cluster test-dags test-packaging test-pool: $(READY)
	$(BIN)/pytest -m $(@:test-%=%) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

airflow: $(READY)
	$(BIN)/python -m tools.local_airflow $(ARGS)

accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy $(DATA) $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks.speed --data $(DATA) $(ARGS)

lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--no-annotate --no-header --quiet --output-file requirements.lock $(ARGS)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

# The package alone, without Airflow or the tools of development.
$(BIN)/ncc: pyproject.toml requirements.lock | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint requirements.lock --editable .
	touch $@

$(READY): pyproject.toml requirements.lock | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --requirement requirements.lock --editable .
	touch $@
