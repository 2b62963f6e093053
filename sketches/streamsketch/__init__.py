"""Mergeable sketches with error bounds. docs/sketches.md says which to choose."""

import sys

from streamsketch import released_paths
from streamsketch.core.sketch import Sketch, from_bytes
from streamsketch.distinct.hll import HyperLogLog
from streamsketch.distinct.kmv import KMV
from streamsketch.distinct.trailing_zeros import TrailingZeros
from streamsketch.errors import CorruptSketchError, IncompatibleSketchError
from streamsketch.frequency.misra_gries import MisraGries
from streamsketch.moments import Moments
from streamsketch.quantiles.ddsketch import DDSketch
from streamsketch.quantiles.frugal import Frugal
from streamsketch.quantiles.histogram import Histogram
from streamsketch.quantiles.kll import KLL, EvenOdd
from streamsketch.quantiles.paired import Paired
from streamsketch.quantiles.sample_quantiles import SampleQuantiles
from streamsketch.quantiles.selection import exact_quantiles
from streamsketch.results import Contender, HeavyHitter, Selection
from streamsketch.sampling.bottom_k import BottomK
from streamsketch.sampling.largest import Largest
from streamsketch.sampling.reservoir import Reservoir
from streamsketch.sampling.with_replacement import WithReplacement

if sys.byteorder != "little":
    raise ImportError("streamsketch needs a little-endian processor")

released_paths.install()
# Pickles name this function, and every version has it here.
from_bytes.__module__ = __name__

__all__ = [
    "KLL",
    "KMV",
    "BottomK",
    "Contender",
    "CorruptSketchError",
    "DDSketch",
    "EvenOdd",
    "Frugal",
    "HeavyHitter",
    "Histogram",
    "HyperLogLog",
    "IncompatibleSketchError",
    "Largest",
    "MisraGries",
    "Moments",
    "Paired",
    "Reservoir",
    "SampleQuantiles",
    "Selection",
    "Sketch",
    "TrailingZeros",
    "WithReplacement",
    "exact_quantiles",
    "from_bytes",
]
