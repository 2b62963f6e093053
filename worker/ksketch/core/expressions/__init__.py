"""The expressions of `input.fields` and `where`, as trees. `decoding/expressions/` gives them their values."""
