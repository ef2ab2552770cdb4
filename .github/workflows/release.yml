# This workflow has never been run. It has been checked only against the runners' docs.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          # An executable needs the glibc that built it or a newer one, so build on the oldest.
          - { os: ubuntu-22.04, name: linux-x64 }
          - { os: windows-2022, name: windows-x64, suffix: .exe }
          - { os: ubuntu-22.04, name: linux-x64-cuda, options: --cuda }
          - { os: windows-2022, name: windows-x64-cuda, suffix: .exe, options: --cuda }
          - { os: macos-15, name: macos-arm64 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 360
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
      - uses: actions/setup-python@5fda3b95a4ea91299a34e894583c3862153e4b97 # v7.0.0
        with:
          python-version: "3.11.9" # the last 3.11 that is built for all three
      - name: Switch long paths off, as they are on a new PC
        if: runner.os == 'Windows'
        shell: pwsh
        run: Set-ItemProperty HKLM:\SYSTEM\CurrentControlSet\Control\FileSystem LongPathsEnabled 0
      - run: echo "APPLIANCE_BUILD_CACHE=$RUNNER_TEMP/appliance-build" >> "$GITHUB_ENV"
      - run: python packaging/build.py --output dist ${{ matrix.options }}
      - name: The default tests, and the short set
        if: matrix.name == 'windows-x64'
        run: python packaging/run_tests.py -m "wine or not (thorough or frozen or release or slow)"
      - name: The executable, also with no arguments
        run: python packaging/run_tests.py -m frozen
        env:
          APPLIANCE_EXECUTABLE: dist/appliance${{ matrix.suffix }}
      - name: The release executable, on a software GPU and as a worker
        if: matrix.name == 'linux-x64'
        run: |
          sudo apt-get update && sudo apt-get install -y strace
          python packaging/run_tests.py -m release
      - run: |
          mkdir release
          cp dist/appliance${{ matrix.suffix }} release/appliance-${{ matrix.name }}${{ matrix.suffix }}
          cp dist/THIRD-PARTY-LICENCES.txt release/THIRD-PARTY-LICENCES-${{ matrix.name }}.txt
      - uses: actions/upload-artifact@bbbca2ddaa5d8feaa63e36b76fdaad77386f024f # v7.0.0
        with:
          name: release-${{ matrix.name }}
          path: release

  test:
    strategy:
      fail-fast: false
      matrix:
        command:
          - .ci/run
          - .ci/slow tests/clients
          - .ci/slow tests/engine
          - .ci/slow tests/reliability
          - .ci/slow tests --ignore tests/clients --ignore tests/engine --ignore tests/reliability
    runs-on: ubuntu-24.04
    timeout-minutes: 360
    container:
      image: python:3.11-bookworm
      options: --privileged --init # the tests make namespaces, and look for processes that are left
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
      - run: git config --global --add safe.directory '*'
      - run: ${{ matrix.command }}

  publish:
    needs: [build, test]
    if: github.ref_type == 'tag'
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          pattern: release-*
          merge-multiple: true
      - run: sha256sum appliance-* > SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes ./*
        env:
          GH_TOKEN: ${{ github.token }}
