# Every target sets up what it needs in .venv. Only test-cluster needs root.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run two at a time, so threads within one would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/pytest
# The tests start Python hundreds of times, and without stored bytecode each start compiles all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install wheel demo docs test test-slow test-other-processor test-lowest test-cluster lint

demo: $(VENV)/has-product
	$(BIN)/driftmesh run showers

test: $(VENV)/has-test
	$(PYTEST) -q -n 2 --dist worksteal -m "not slow and not cluster"

test-slow: $(VENV)/has-test $(VENV)/has-benchmark
	$(PYTEST) -q -n 2 --dist worksteal -m "slow and not cluster"

test-other-processor: $(VENV)/has-test
	eval "$$($(BIN)/python -m tests.other_processor)" && $(PYTEST) -q -n 2 --dist worksteal -m "not slow and not cluster" \
		tests/formats tests/fieldserver tests/relay $(addprefix tests/nodeagent/,flow map motion track)

test-lowest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip compile --quiet --python $(VENV)/lowest --resolution lowest-direct --only-binary :all: \
		--extra sensors pyproject.toml --output-file $(VENV)/lowest/constraints.txt
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --constraint $(VENV)/lowest/constraints.txt --editable ".[test]"
	$(ONE_THREAD) $(VENV)/lowest/bin/pytest -q -n 2 --dist worksteal -m "not slow and not cluster"

test-cluster: $(VENV)/has-test
	$(PYTEST) -q -m cluster

docs: $(VENV)/has-docs
	$(BIN)/python -m tools.reference
	$(BIN)/mkdocs build --strict

wheel: | $(BIN)/pip
	rm -f dist/driftmesh-*.whl
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

install: | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[benchmark,docs,lint,test]"
	touch $(addprefix $(VENV)/has-,product benchmark docs lint test)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv

$(VENV)/has-product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
