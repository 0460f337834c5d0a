PYTHON ?= python3
BIN := .venv/bin
STREAMS := benchmarks/peers/kafka_streams

# The tests start hundreds of processes, which must not each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test thorough test-oldest quick lint format bench soak fuzz docs check-deploy

demo: .venv/installed
	@$(BIN)/fdrstream demo

test: .venv/installed-dev
	$(BIN)/pytest -m alone $(ARGS)
	$(BIN)/pytest -m "not alone" -n 6 --dist loadgroup --share-broker $(ARGS)

thorough:
	FDRSTREAM_TEST_EFFORT=thorough $(MAKE) test

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -m "not alone" -n 6 --dist loadgroup --share-broker $(ARGS)

quick: .venv/installed-dev
	FDRSTREAM_TEST_EFFORT=quick $(BIN)/pytest -n 3 --dist loadgroup -m "not broker and not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	$(BIN)/biome ci --error-on-warnings

format: .venv/installed-dev
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .
	$(BIN)/biome format --write

bench: .venv/installed-dev .venv-peers/installed $(STREAMS)/target/built
	$(BIN)/python -m benchmarks.run $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m benchmarks.soak $(ARGS)

fuzz: .venv/installed-dev
	$(BIN)/python -m benchmarks.fuzz $(ARGS)

docs: .venv/installed
	$(BIN)/fdrstream procedures --format markdown > docs/procedures.md

check-deploy: .venv-deploy/installed
	PATH="$(CURDIR)/.venv-deploy/bin:$$PATH" sh deploy/check.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fdrstream needs Python 3.11 or later; set PYTHON=")'
	@$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv (once)…" >&2
	@$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@touch $@ .venv/installed

# Each dependency at the least version that pyproject.toml allows.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) -m tests.support.oldest > .venv-oldest/oldest.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/oldest.txt --editable '.[dev]'
	@touch $@

.venv-peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement $<
	@touch $@

# Needs a JDK of 17 or later, and Maven.
$(STREAMS)/target/built: $(STREAMS)/pom.xml $(wildcard $(STREAMS)/src/main/java/peer/*.java)
	mvn --quiet --batch-mode --file $< compile dependency:copy-dependencies
	@touch $@

.venv-deploy/installed: deploy/requirements-check.txt
	$(PYTHON) -m venv .venv-deploy
	.venv-deploy/bin/pip install --quiet --requirement $<
	@touch $@
