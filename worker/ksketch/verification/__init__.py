"""Exact answers from the input, to set beside the summaries. Nothing here uses the compiled stage."""
