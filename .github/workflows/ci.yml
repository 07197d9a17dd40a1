# The make targets of .ci/run, side by side.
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
  make:
    name: make ${{ matrix.target }}
    runs-on: ubuntu-latest
    timeout-minutes: 55
    strategy:
      fail-fast: false
      matrix:
        target: [lint, docs, check-install, test, test-launched, test-vllm]
    env:
      HF_HUB_DISABLE_TELEMETRY: "1"
      # Where torch's CPU build comes from. A repository variable can name a mirror.
      TORCH_INDEX_URL: ${{ vars.TORCH_INDEX_URL || 'https://download.pytorch.org/whl/cpu' }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version-file: .python-version
          cache: pip
          cache-dependency-path: pyproject.toml
      - run: make ${{ matrix.target }}
