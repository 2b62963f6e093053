"""Reads the summary topic: typed records, subscriptions and roll-ups."""
