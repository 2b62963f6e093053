"""The ways back from a mistake: replay, rebuild, drop, repair and reset. docs/recovery.md says how they work."""
