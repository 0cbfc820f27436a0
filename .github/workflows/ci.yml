name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        python: ["3.11", "3.13"]
    # `make ipopt` builds from Debian's packages, as root.
    container: python:${{ matrix.python }}-bookworm
    env:
      JCC_REFERENCE_DATA: /tmp/reference-data
    steps:
      - uses: actions/checkout@v4
      # A skipped test fails the run, and some need the files that docs/development.md lists.
      - name: Fetch the reference data
        env:
          ARCHIVE: ${{ vars.REFERENCE_DATA_URL }}
        run: |
          : "${ARCHIVE:?Set the repository variable REFERENCE_DATA_URL to a .tar.gz of the reference data}"
          mkdir "$JCC_REFERENCE_DATA"
          curl --fail --location "$ARCHIVE" | tar -xz -C "$JCC_REFERENCE_DATA"
      - run: .ci/run
