name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1" # the slow tests, once a week

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    # In a container the job is root, and Debian has Chromium as a plain package, where Ubuntu has a snap.
    container:
      image: python:3.11-bookworm
      options: --init
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run ${{ github.event_name == 'schedule' && 'test-slow' || 'test' }}
