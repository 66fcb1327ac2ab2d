# Each target makes the virtual environment that it needs. PYTHON=... chooses the interpreter.
PORT ?= 9092
WORKERS ?= 2
BIN := .venv/bin
INSTALL := PYTHON="$(PYTHON)" sh scripts/install.sh

# uv installs no bytecode, so without it each start of the program would compile its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.DEFAULT_GOAL := help
.PHONY: help demo test lint format broker bench schemas constraints

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: .venv/.has-outlines ## Run a simulated fleet through the real flow
	@$(BIN)/spacefluid demo

test: .venv/.has-dev,confluent ## Run the tests, with real Kafka; ARGS=... goes to pytest
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup $(ARGS)

lint: .venv/.has-dev,confluent ## Check style and types
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/biome ci viewer/page
	$(BIN)/pyright

format: .venv/.has-dev,confluent ## Put the code in style
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	$(BIN)/biome check --write viewer/page

# With exec, the SIGTERM that make passes on reaches the broker's own process.
broker: ## Run Apache Kafka on 127.0.0.1:9092 until stopped; PORT=... changes the port
	@python=$$($(INSTALL) --find-python) && exec "$$python" scripts/broker.py --port $(PORT)

bench: .venv/.has-bench,confluent ## Measure the product beside its peers; ARGS=... goes to the benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

schemas: .venv/.has-outlines ## Write the messages' JSON Schemas to docs/schemas
	for name in reading sample sample-change assignment marker; do \
		$(BIN)/spacefluid schema $$name > docs/schemas/$$name.json || exit; \
	done

constraints: .venv/.has-outlines ## Pin what pyproject.toml has gained; ARGS=--upgrade renews every pin
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make constraints" --output-file constraints.txt $(ARGS)

.PRECIOUS: .venv/.has-%
.venv/.has-%: pyproject.toml constraints.txt
	@$(INSTALL) $*
	@touch $@
