"""Apache DataSketches images, read and written. All their numbers are little-endian."""
