"""Mergeable sketches with error bounds. docs/sketches.md says which to choose."""

import sys

from streamsketch.bottom_k import BottomK
from streamsketch.ddsketch import DDSketch
from streamsketch.errors import CorruptSketchError, IncompatibleSketchError
from streamsketch.frugal import Frugal
from streamsketch.hll import HyperLogLog
from streamsketch.kll import KLL, EvenOdd
from streamsketch.kmv import KMV
from streamsketch.loading import from_bytes
from streamsketch.misra_gries import MisraGries
from streamsketch.moments import Moments
from streamsketch.reservoir import Reservoir
from streamsketch.results import HeavyHitter, Selection
from streamsketch.sample_quantiles import SampleQuantiles
from streamsketch.selection import exact_quantiles
from streamsketch.sketch import Sketch
from streamsketch.trailing_zeros import TrailingZeros
from streamsketch.with_replacement import WithReplacement

if sys.byteorder != "little":
    raise ImportError("streamsketch needs a little-endian processor")

__all__ = [
    "KLL",
    "KMV",
    "BottomK",
    "CorruptSketchError",
    "DDSketch",
    "EvenOdd",
    "Frugal",
    "HeavyHitter",
    "HyperLogLog",
    "IncompatibleSketchError",
    "MisraGries",
    "Moments",
    "Reservoir",
    "SampleQuantiles",
    "Selection",
    "Sketch",
    "TrailingZeros",
    "WithReplacement",
    "exact_quantiles",
    "from_bytes",
]
