"""Examples of the items."""
