name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint

  frameworks:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make frameworks

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
        numpy: [numpy]
        include:
          - { os: ubuntu-latest, python: "3.12", numpy: numpy }
          - { os: ubuntu-24.04-arm, python: "3.13", numpy: numpy }
          # Its default integer has 32 bits.
          - { os: windows-latest, python: "3.11", numpy: numpy==1.26.4 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --editable ".[dev]" "${{ matrix.numpy }}"
      - run: python -m pytest -n auto --dist worksteal -q
