# This workflow passes actionlint, but it has never run: the project is not on GitHub yet.
name: Test

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Linux runs the README's own command, and each week also the newest and the lowest releases.
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        target: ${{ fromJSON(contains(fromJSON('["push", "pull_request"]'), github.event_name) && '["test"]' || '["test-newest", "test-lowest"]') }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: sudo make system-libraries
      - run: make ${{ matrix.target }}

  desktop:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      # The viewer needs OpenGL, which the Windows runners lack.
      - uses: pyvista/setup-headless-display-action@v4
        if: runner.os == 'Windows'
      - run: python -m pip install --editable ".[all,test]"
      - run: python -m pytest --numprocesses 2 --dist loadfile
        env:
          OMP_NUM_THREADS: "1"
