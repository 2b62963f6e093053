"""The errors of streamsketch. Both are ValueErrors."""


class CorruptSketchError(ValueError):
    """The bytes are truncated, damaged, or not a sketch that this version reads."""


class IncompatibleSketchError(ValueError):
    """Two sketches cannot be merged soundly, or one cannot be exported. The message names what differs."""
