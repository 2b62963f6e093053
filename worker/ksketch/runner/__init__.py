"""Runs a job: as a worker on Kafka, or over a file."""
