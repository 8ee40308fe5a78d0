name: Test and release

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Provide a display with OpenGL
        uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - name: Run the tests and the static checks
        if: runner.os == 'Linux' && matrix.python == '3.11'
        run: .ci/run
      - name: Run the tests
        if: runner.os != 'Linux' || matrix.python != '3.11'
        run: python scripts/run.py test

  lower-bounds:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Provide a display with OpenGL
        uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - name: Install the oldest versions that pyproject.toml allows
        run: pipx run uv pip install --system --python 3.11 --resolution lowest-direct -e ".[dev]"
      - name: Run the tests
        run: python -m pytest -n auto --dist=loadgroup --max-worker-restart=0
        env:
          QT_API: pyqt6

  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - name: Build the sdist, and the wheel from it
        run: pipx run build
      - name: Run the demo from the wheel, outside the checkout
        run: |
          python -m pip install dist/*.whl
          cd "$RUNNER_TEMP"
          npe2 validate napari-morphflow
          napari-morphflow demo
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: test "$(napari-morphflow --version)" = "napari-morphflow ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist

  release:
    if: github.event_name == 'push' && github.ref_type == 'tag'
    needs: [test, lower-bounds, build]
    runs-on: ubuntu-latest
    environment: pypi
    permissions:
      id-token: write # for PyPI's trusted publishing
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - uses: pypa/gh-action-pypi-publish@release/v1
