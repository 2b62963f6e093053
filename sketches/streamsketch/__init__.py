"""Mergeable sketches with error bounds."""
