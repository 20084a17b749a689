name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    strategy:
      fail-fast: false
      matrix:
        command: [test, oldest, sanitize, one-lane, no-avx]
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: matrix.command == 'no-avx'
        run: sudo apt-get update && sudo apt-get install -y qemu-user
      - run: ci/${{ matrix.command }}
