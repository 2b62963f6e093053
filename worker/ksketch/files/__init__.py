"""Reads data files as records, for `send` and `run --file`."""
