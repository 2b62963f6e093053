"""The two stages: plain objects that are handed records and the time, and return what to write."""
