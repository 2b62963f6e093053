"""Apache DataSketches images, read and written. All their numbers are little-endian.

Each module turns bytes into a `Contents` of plain data and back, and knows no sketch class.
"""
