"""Measures the worker on real Kafka, beside its peers and against itself. See README.md."""
