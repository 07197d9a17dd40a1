# The tests on the latest releases of TRL and transformers, past the bounds in pyproject.toml.
name: Newest libraries

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test-newest:
    runs-on: ubuntu-latest
    timeout-minutes: 55
    env:
      HF_HUB_DISABLE_TELEMETRY: "1"
      TORCH_INDEX_URL: ${{ vars.TORCH_INDEX_URL || 'https://download.pytorch.org/whl/cpu' }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version-file: .python-version
      - run: make test-newest
