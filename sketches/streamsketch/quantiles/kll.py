# cython: boundscheck=False, wraparound=False, cdivision=True
"""KLL, and the classic summary with levels of equal size. compactors.py has how they work."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.libc.math import log, sqrt
from cython.cimports.streamsketch.core.native import from_key, to_key

from streamsketch.core import envelope, parameters
from streamsketch.errors import IncompatibleSketchError
from streamsketch.interchange import kll as images

if TYPE_CHECKING:
    from streamsketch.quantiles.stored_compactors import StoredCompactors
else:
    from cython.cimports.streamsketch.quantiles.stored_compactors import StoredCompactors


@cython.cclass
class KLL(StoredCompactors):
    """KLL(epsilon=0.01, delta=0.01, *, seed=None)\n--\n
    Quantiles with a rank error of at most `epsilon`, with chance 1 - `delta`, after any merges.

    Lower levels are smaller, so memory hardly grows with the stream. `seed` makes its coins repeatable.
    The bound is in rank, so it says little of a quantile beyond 1 - epsilon. For those, use Paired.

    Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams", 2016.
    Ivkin and others, "Streaming Quantiles Algorithms with Small Space and Update Time", 2019.

    >>> sketch = KLL(epsilon=0.01, seed=1)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.5) - 50_000) <= 1_000 and sketch.rank_error() <= 0.01
    True
    """

    def __init__(self, epsilon: float = 0.01, delta: float = 0.01, *, seed: int | None = None) -> None:
        self.start(seed)
        self.configure(parameters.checked_epsilon(epsilon), parameters.checked_delta(delta))

    def to_datasketches(self, *, floats: bool = False) -> bytes:
        """An Apache DataSketches KLL image of doubles. BigQuery reads only `floats`, which rounds the values.

        An image cannot hold weights, so a weighted sketch raises IncompatibleSketchError.
        """
        if self.weighting:
            raise IncompatibleSketchError("cannot export: a DataSketches KLL image cannot hold weights")
        self.sort_bottom()
        levels = [
            [from_key(self.keys[at]) for at in range(self.levels[h + 1].end, self.levels[h].end)]
            for h in range(self.height)
        ]
        # An image states its error for one delta. By Hoeffding's inequality, a bound grows as sqrt(ln(2 / delta)).
        at_their_confidence = self.rank_error() * sqrt(log(2 / images.DELTA) / log(2 / self.delta))
        error = max(self.epsilon, self.rank_error(), at_their_confidence)
        return images.write(images.Contents(levels, self.least, self.most, error), floats)

    @staticmethod
    def from_datasketches(
        data: bytes, *, floats: bool | None = None, integers: bool | None = None, seed: int | None = None
    ) -> "KLL":
        """The sketch in the image `data`. Its epsilon is the error that the image states, which is for a delta of 0.01.

        The header does not say what the values are. Unless `floats` is given, the length shows whether they take four
        bytes or eight. Unless `integers` is given, the values show whether they are integers; where they cannot,
        CorruptSketchError asks for it. Give it for longs from 2**61 and ints from 2**29, which pass for floating point.
        `seed` makes its later coins repeatable.
        """
        contents = images.read(data, floats, integers)
        sketch: KLL = KLL(contents.rank_error, images.DELTA, seed=seed)
        sketch.set_height(len(contents.levels))
        sketch.set_room(sum(map(len, contents.levels)))
        at: cython.Py_ssize_t = 0
        for h in reversed(range(len(contents.levels))):
            for value in sorted(contents.levels[h]):
                sketch.keys[at] = to_key(value)
                at += 1
            sketch.levels[h].end = at
            sketch.count += len(contents.levels[h]) << h
        sketch.restore_range(contents.least, contents.most)
        if len(contents.levels) > 1:
            sketch.variance = sketch.budget * sketch.count * sketch.count
        return sketch


@cython.cclass
class EvenOdd(StoredCompactors):
    """EvenOdd(epsilon=0.01, delta=0.01, *, seed=None)\n--\n
    A rank error of at most `epsilon`, with chance 1 - `delta`, from levels of equal size.

    Its memory grows with the logarithm of the stream's length. `seed` makes its coins repeatable.

    Agarwal, Cormode, Huang, Phillips, Wei and Yi, "Mergeable Summaries", 2012.

    >>> sketch = EvenOdd(epsilon=0.01, seed=1)
    >>> sketch.update_many(range(1, 100_001))
    >>> abs(sketch.quantile(0.5) - 50_000) <= 1_000
    True
    """

    def __init__(self, epsilon: float = 0.01, delta: float = 0.01, *, seed: int | None = None) -> None:
        self.start(seed)
        self.configure(parameters.checked_epsilon(epsilon), parameters.checked_delta(delta))

    @cython.cfunc
    @cython.exceptval(check=False)
    def taper(self) -> cython.double:
        return 1.0


envelope.register(KLL)
envelope.register(EvenOdd)
