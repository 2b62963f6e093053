# cython: boundscheck=False, wraparound=False
"""Reading any sketch from its bytes."""

from typing import Any

import cython
from cython.cimports.streamsketch.sketch import Sketch
from msgspec import DecodeError

from streamsketch import envelope
from streamsketch.bottom_k import BottomK
from streamsketch.ddsketch import DDSketch
from streamsketch.errors import CorruptSketchError
from streamsketch.frugal import Frugal
from streamsketch.hll import HyperLogLog
from streamsketch.kll import KLL, EvenOdd
from streamsketch.kmv import KMV
from streamsketch.misra_gries import MisraGries
from streamsketch.moments import Moments
from streamsketch.reservoir import Reservoir
from streamsketch.sample_quantiles import SampleQuantiles
from streamsketch.trailing_zeros import TrailingZeros
from streamsketch.with_replacement import WithReplacement

_QUANTILES = (KLL, EvenOdd, SampleQuantiles, Frugal, DDSketch)
_DISTINCT = (HyperLogLog, TrailingZeros, KMV)
_SAMPLES = (Reservoir, WithReplacement, BottomK)
_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in (Moments, MisraGries, *_QUANTILES, *_DISTINCT, *_SAMPLES)}


def from_bytes(data: Any, *, seed: Any = None) -> Any:
    """The sketch that `to_bytes` wrote. Raises CorruptSketchError, and nothing else, for any other bytes.

    Its randomness starts afresh, from `seed` if one is given.
    """
    try:
        name, fields = envelope.unseal(data if type(data) is bytes else bytes(memoryview(data)))
        cls = _CLASSES[name]
        sketch: Sketch = cython.cast(type, cls).__new__(cls)
        sketch.load(fields, seed)
    except (ValueError, OverflowError, DecodeError) as error:
        raise CorruptSketchError(f"cannot read the sketch: {error}") from error
    return sketch
