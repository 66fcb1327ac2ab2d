name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        # Between them, the two jobs cover both Pythons and both ways of starting Kafka.
        include:
          - { python: "3.11", kafka: jars }
          - { python: "3.12", kafka: docker }
    env:
      PYTHON: python${{ matrix.python }}
      KAFKA_RUNTIME: ${{ matrix.kafka }}
      # The runner has Chrome, and Ubuntu's chromium is a snap.
      TEST_BROWSER: /usr/bin/google-chrome
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # For SeaweedFS, the S3 server of `make test-stack`.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/spacefluid
            ~/.cache/uv
          key: ${{ matrix.python }}-${{ hashFiles('constraints.txt', 'scripts/kafka/pom.xml', 'scripts/stack_tools.sh') }}
      - run: bash .ci/run
