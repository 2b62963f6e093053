"""Runs jobs and workers, and knows their exact answers. The tests and the benchmarks share it."""
