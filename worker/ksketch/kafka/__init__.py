"""Kafka I/O: clients, topics, and the transactional loop that drives either stage."""
