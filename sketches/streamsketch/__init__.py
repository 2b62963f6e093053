"""Mergeable sketches with error bounds. docs/sketches.md says which to choose."""

import sys

from streamsketch.errors import CorruptSketchError, IncompatibleSketchError
from streamsketch.hll import HyperLogLog
from streamsketch.kll import KLL
from streamsketch.loading import from_bytes
from streamsketch.misra_gries import MisraGries
from streamsketch.moments import Moments
from streamsketch.reservoir import Reservoir
from streamsketch.results import HeavyHitter, Selection
from streamsketch.selection import exact_quantiles
from streamsketch.sketch import Sketch

if sys.byteorder != "little":
    raise ImportError("streamsketch needs a little-endian processor")

__all__ = [
    "KLL",
    "CorruptSketchError",
    "HeavyHitter",
    "HyperLogLog",
    "IncompatibleSketchError",
    "MisraGries",
    "Moments",
    "Reservoir",
    "Selection",
    "Sketch",
    "exact_quantiles",
    "from_bytes",
]
