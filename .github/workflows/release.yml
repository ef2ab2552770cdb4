name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          # An executable needs the glibc that built it or a newer one, so build on the oldest.
          - { os: ubuntu-22.04, name: linux-x64 }
          - { os: windows-2022, name: windows-x64, suffix: .exe }
          - { os: macos-14, name: macos-arm64 }
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # A current SDK: its shader compiler has the cooperative matrices that fast GPUs want.
      - uses: jakoch/install-vulkan-sdk-action@v1
        if: runner.os != 'macOS'
        with:
          cache: true
      - run: python packaging/build.py
      - run: python packaging/run_tests.py -m frozen
        env:
          APPLIANCE_EXECUTABLE: dist/appliance${{ matrix.suffix }}
      - run: |
          mkdir release
          cp dist/appliance${{ matrix.suffix }} release/appliance-${{ matrix.name }}${{ matrix.suffix }}
          cp dist/THIRD-PARTY-LICENCES.txt release/THIRD-PARTY-LICENCES-${{ matrix.name }}.txt
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.name }}
          path: release

  publish:
    needs: build
    if: github.ref_type == 'tag'
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - run: sha256sum appliance-* > SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes ./*
        env:
          GH_TOKEN: ${{ github.token }}
