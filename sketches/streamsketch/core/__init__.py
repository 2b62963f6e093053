"""What all families share: the base class, items and their hashes, arrays of keys, and the stored envelope."""
