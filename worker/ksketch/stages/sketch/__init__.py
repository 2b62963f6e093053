"""The sketch stage: input records in, partials and dead letters out."""
