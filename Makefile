# Each target makes the virtual environment that it needs. PYTHON=... chooses the interpreter.
PORT ?= 9092
# On two cores, a third worker uses the time that the others spend waiting for a broker.
WORKERS ?= 3
BIN := .venv/bin
INSTALL := PYTHON="$(PYTHON)" sh scripts/install.sh
# The editable install is a tree of links under build/, one for each file. So it is renewed when this list changes.
SOURCES := package cli connectors field flows lab sampler schemas sql viewer
LINKED := build/linked-$(firstword $(shell find $(SOURCES) -type f ! -path '*/__pycache__/*' ! -name '.*' | sort | cksum))

# uv installs no bytecode, so without it each start of the program would compile its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.DEFAULT_GOAL := help
.PHONY: help install demo test test-quick test-browser test-pairs test-thorough test-tiles test-cluster test-lowest test-stack container lint format broker bench schemas constraints

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

install: .venv/.has-dev,confluent ## Make .venv, or renew it after adding or removing a source file

demo: .venv/.has-outlines ## Run a simulated fleet through the real flow
	@$(BIN)/spacefluid demo

test: .venv/.has-dev,confluent ## Run the tests, with real Kafka; ARGS=... goes to pytest
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup -m "not browser and not thorough" $(ARGS)

test-browser: .venv/.has-dev,confluent ## Test the map in Chromium or Chrome
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup -m browser $(ARGS)

test-quick: .venv/.has-dev,confluent ## Run the tests that need no server or browser, but for a few slow ones
	$(BIN)/pytest -n $(WORKERS) --dist worksteal --quick $(ARGS)

test-pairs: .venv/.has-dev,confluent ## Run every pair of features against an oracle; needs PostgreSQL
	$(BIN)/pytest -n $(WORKERS) tests/pairs $(ARGS)

test-thorough: .venv/.has-dev,confluent ## Run the long tests: installs, the paper's 100 seeds, real fleets, and brokers of their own
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup -m "thorough and not browser" $(ARGS)

test-tiles: .venv/.has-dev,confluent ## Run the tests of tiles, and of clusters of our own processes
	$(BIN)/pytest -n $(WORKERS) tests/tiles $(ARGS)

test-cluster: .venv/.has-dev,confluent ## Run the tests on three real brokers; needs Java with Maven
	$(BIN)/pytest tests/cluster $(ARGS)

test-lowest: .venv/.has-dev,confluent ## Run the commands on the lowest allowed version of each dependency
	$(BIN)/pytest tests/lowest $(ARGS)

test-stack: .venv/.has-dev,confluent ## Test against the real servers of the wider stack, which it fetches
	tools=$$(sh scripts/stack_tools.sh) && PATH="$$tools:$$PATH" $(BIN)/pytest -n 2 --dist loadgroup tests/stack $(ARGS)

container: ## Build the image with buildah, and run the demo inside it; BASE=... names another base image
	BASE="$(BASE)" sh scripts/container.sh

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
	for name in reading sample sample-change assignment marker frame alert; do \
		$(BIN)/spacefluid schema $$name > docs/schemas/$$name.json || exit; \
	done

constraints: .venv/.has-outlines ## Pin what pyproject.toml has gained; ARGS=--upgrade renews every pin
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make constraints" --output-file constraints.txt $(ARGS)

.PRECIOUS: .venv/.has-%
.venv/.has-%: pyproject.toml constraints.txt $(LINKED)
	@$(INSTALL) $*
	@touch $@

$(LINKED):
	@mkdir -p build && rm -f build/linked-* && touch $@
