"""Writes the JSON of a picked event straight from its bytes, for a sample of whole records.

The result is byte for byte what the library's decoder and `to_json` give. A transcoder gets only bytes that a picker
has accepted, so it leaves the limits to the picker. On anything unusual it gives up, and the library decodes.
"""
