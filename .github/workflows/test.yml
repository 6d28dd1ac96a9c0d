name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

# The jobs run in Debian 12, since the tests use its packages. Without an init
# process, the servers that tests orphan on purpose would never be reaped.
jobs:
  ci:
    name: Lint and test
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: golang:1.26-bookworm
      options: --init
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0 # earlier releases are built from their commits
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/setup-node@v6
        with:
          node-version: 20 # Debian's is too old for SAP CAP
      - run: .ci/run

  postgres:
    name: PostgreSQL ${{ matrix.postgres }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: golang:1.26-bookworm
      options: --init
    strategy:
      fail-fast: false
      matrix:
        postgres: [14, 18]
    steps:
      - uses: actions/checkout@v6
        with:
          fetch-depth: 0
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: make test POSTGRES=${{ matrix.postgres }} TESTFLAGS=
