"""Runs the real loops against the model of Kafka, under seeded faults. docs/testing.md says how to use it."""
