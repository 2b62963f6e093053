"""How many different items there are."""
