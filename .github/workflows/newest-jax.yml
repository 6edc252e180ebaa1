name: Newest JAX

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install ".[test]"
        env:
          MISTJAX_REQUIRE_KERNEL: "1"
      # Last, so that no other package's limit can hold JAX back.
      - run: pip install --upgrade jax jaxlib
      - run: python -I .ci/try_wheel.py
      - run: python -m pytest
