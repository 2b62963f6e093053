"""Reading any sketch from its bytes."""

from typing import Any

from streamsketch import envelope
from streamsketch.errors import CorruptSketchError
from streamsketch.hll import HyperLogLog
from streamsketch.kll import KLL
from streamsketch.misra_gries import MisraGries
from streamsketch.moments import Moments
from streamsketch.reservoir import Reservoir

_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in (Moments, KLL, HyperLogLog, MisraGries, Reservoir)}


def from_bytes(data: bytes, *, seed: int | None = None) -> Any:
    """The sketch that `to_bytes` wrote. Raises CorruptSketchError, and nothing else, for any other bytes.

    Its randomness starts afresh, from `seed` if one is given.
    """
    try:
        name, fields = envelope.unseal(data)
        cls = _CLASSES[name]
        sketch = cls.__new__(cls)
        sketch._load(fields, seed)
    except (ValueError, OverflowError) as error:
        raise CorruptSketchError(f"cannot read the sketch: {error}") from error
    return sketch
