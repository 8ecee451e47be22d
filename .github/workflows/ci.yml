# The checks themselves are in .ci/run, so that they are the same here and on a contributor's machine.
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
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # .ci/run tests the oldest dependencies on 3.11, and the newest on the newest Python.
          python-version: |
            3.11
            3.13
      - run: bash .ci/run
