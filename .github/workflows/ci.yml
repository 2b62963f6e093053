# Not run: this file has only been checked against GitHub's workflow schema.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      # .ci/run installs Debian's packages, as root.
      image: python:3.11-bookworm
      # Tests kill processes, and something must reap their orphans.
      options: --init
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
