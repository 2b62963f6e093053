"""Which items are the most frequent."""
