"""Summaries as text: a live table on a terminal, and lines on a pipe."""
