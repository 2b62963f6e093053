"""Holds a job against real records, for `check` and `init`."""
