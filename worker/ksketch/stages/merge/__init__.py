"""The merge stage: partials in, summaries and state out."""
