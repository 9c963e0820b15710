name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", targets: lint lint-page docs demo }
          - { python: "3.11", targets: test test-slow }
          - { python: "3.14", targets: test }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install independent readers of what we write
        run: sudo apt-get update && sudo apt-get install --yes --no-install-recommends ffmpeg libvips-tools mediaconch openslide-tools
      - run: make ${{ matrix.targets }}
