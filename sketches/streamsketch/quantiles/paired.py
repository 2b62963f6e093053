# cython: boundscheck=False, wraparound=False, cdivision=True
"""A histogram and a KLL of the same values. Each is strong where the other is weak.

While the histogram is exact it is all there is. The KLL is made from it at the moment that it stops being exact.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.libc.math import ceil, sqrt
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.fields import FieldReader, FieldWriter
from cython.cimports.streamsketch.core.native import count_below, from_key, random_bits, require, scramble, to_key
from cython.cimports.streamsketch.quantiles.base import widen_range
from cython.cimports.streamsketch.quantiles.buckets import coarser
from cython.cimports.streamsketch.quantiles.histogram import Span

from streamsketch.core import envelope, parameters
from streamsketch.quantiles.histogram import SMALLEST_SIZE
from streamsketch.quantiles.kll import KLL

if TYPE_CHECKING:
    from streamsketch.core.sketch import Sketch
    from streamsketch.quantiles.base import Distribution
    from streamsketch.quantiles.buckets import BucketSketch
    from streamsketch.quantiles.compactors import Compactors
    from streamsketch.quantiles.histogram import Histogram
    from streamsketch.quantiles.stored_compactors import StoredCompactors
else:
    from cython.cimports.streamsketch.core.sketch import Sketch
    from cython.cimports.streamsketch.quantiles.base import Distribution
    from cython.cimports.streamsketch.quantiles.buckets import BucketSketch
    from cython.cimports.streamsketch.quantiles.compactors import Compactors
    from cython.cimports.streamsketch.quantiles.histogram import Histogram
    from cython.cimports.streamsketch.quantiles.stored_compactors import StoredCompactors

_USUAL_ACCURACY = cython.declare(cython.double, 0.01)  # an epsilon and a delta that are both this are stored as nil


@cython.final
@cython.cclass
class _LeanCompactors(StoredCompactors):
    """A KLL that starts each new level narrow, and widens only as its bound demands. That leaves room for buckets."""

    @cython.cfunc
    @cython.exceptval(check=False)
    def width_for_new_level(self) -> cython.Py_ssize_t:
        # Found by trial: two thirds of a KLL's width. Any narrower, and it only has to widen again.
        return cython.cast(cython.Py_ssize_t, ceil(0.6 / sqrt(self.budget)))


@cython.no_gc
@cython.cclass
class Paired(Histogram):
    """Paired(epsilon=0.01, delta=0.01, *, size=1024, seed=None)\n--\n
    Quantiles with two guarantees at once. The one to choose when in doubt.

    The value is within `relative_error()` always, as in a Histogram of `size` buckets, so the tails are tight. The rank
    is within `epsilon` with chance 1 - `delta`, as in a KLL, so values that crowd into one bucket are told apart.
    The bounds are where the two agree. It is exact up to `size` distinct values. `seed` makes its coins repeatable.

    Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams", 2016.

    >>> sketch = Paired(seed=1)
    >>> sketch.update_many(range(1, 100_001))
    >>> sketch.quantile(0.999), sketch.rank_error() <= 0.01, sketch.relative_error() < 0.016
    (99901.0, True, True)
    """

    delta = cython.declare(cython.double, visibility="readonly")
    ranks: StoredCompactors  # None while the histogram is exact

    def __init__(
        self, epsilon: float = 0.01, delta: float = 0.01, *, size: int = 1024, seed: int | None = None
    ) -> None:
        self.start(seed)
        self.epsilon, self.delta = parameters.checked_epsilon(epsilon), parameters.checked_delta(delta)
        self.size = parameters.checked_size(size, "size", SMALLEST_SIZE)

    @cython.cfunc
    def blank(self) -> Sketch:
        sketch: Paired = cython.cast(Paired, self.allocate())
        sketch.epsilon, sketch.delta, sketch.size = self.epsilon, self.delta, self.size
        return sketch

    @cython.cfunc
    @cython.exceptval(check=False)
    def held_bytes(self) -> cython.Py_ssize_t:
        return Histogram.held_bytes(self) + (0 if self.ranks is None else self.ranks.held_bytes())

    @cython.final
    @cython.cfunc
    def new_ranks(self) -> StoredCompactors:
        ranks: StoredCompactors = _LeanCompactors.__new__(_LeanCompactors)
        ranks.configure(self.epsilon, self.delta)
        ranks.random = scramble(random_bits(cython.address(self.random)))
        return ranks

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_exact_values_to(self, ranks: Compactors) -> cython.int:
        # In the middle of a merge the count lags behind the buckets, so it is taken from them.
        # A weighted KLL goes by its total weight, and needs only to know that it is not empty.
        total: cython.double = 0
        at: cython.Py_ssize_t
        for at in range(self.used):
            total += self.weights[at]
        count: uint64_t = self.used if self.weighting else cython.cast(uint64_t, total)
        return ranks.add_tallies(self.keys, self.weights, self.used, count, self.weighting)

    @cython.final
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def start_ranks(self) -> cython.int:
        if self.ranks is None:
            ranks: StoredCompactors = self.new_ranks()
            self.add_exact_values_to(ranks)
            self.ranks = ranks
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def fit(self) -> cython.int:
        if self.used > self.size:
            self.start_ranks()
        return BucketSketch.fit(self)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def settle(self) -> cython.int:
        """The KLL gets the pending values too, so its memory is loaded once for many of them."""
        if self.ranks is None or self.pending_used == 0:
            return Histogram.settle(self)
        at: cython.Py_ssize_t
        if self.ranks.weighted is None:
            widen_range(self.ranks, self.least, self.most)
            self.ranks.append(self.pending, self.pending_used)
        else:
            for at in range(self.pending_used):
                self.ranks.add_number(from_key(self.pending[at]))
        return Histogram.settle(self)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def add_weighted_number(self, value: cython.double, weight: cython.double) -> cython.int:
        if self.ranks is not None and weight != 1:
            self.settle()
            self.ranks.add_weighted_number(value, weight)
        return Histogram.add_weighted_number(self, value, weight)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def absorb(self, sketch: Sketch) -> cython.int:
        other: Paired = cython.cast(Paired, sketch)
        self.settle()
        other.settle()
        if other.ranks is not None:
            self.start_ranks()
            self.ranks.absorb(other.ranks)
            self.ranks.count += other.ranks.count
        elif self.ranks is not None:
            other.add_exact_values_to(self.ranks)
        return Histogram.absorb(self, other)

    def _twin(self) -> Any:
        twin: Paired = self.copy()
        if self.ranks is not None:
            self.ranks.prepare_to_merge_with_copy(twin.ranks)
        return twin

    @cython.cfunc
    def distribution(self) -> Distribution:
        distribution: Distribution = Histogram.distribution(self)
        if self.ranks is not None:
            distribution.second = self.ranks.distribution()
        return distribution

    @cython.final
    @cython.cfunc
    @cython.exceptval(check=False)
    def is_crowded(self, distribution: Distribution, at: cython.Py_ssize_t) -> cython.bint:
        """Whether a bucket holds so much that a guess within it could break the rank guarantee."""
        return self.ranks is not None and self.weights[at] > self.epsilon * distribution.total

    @cython.cfunc
    def bounded(self, distribution: Distribution, q: cython.double) -> tuple[Any, ...]:
        value: cython.double = self.value_at(distribution, q)
        bounds: Span = self.bounds_at(distribution, q)
        if self.ranks is None or not 0 < q < 1:
            return value, bounds.low, bounds.high
        by_rank: cython.double
        low: cython.double
        high: cython.double
        by_rank, low, high = self.ranks.bounded(distribution.second, q)
        if self.is_crowded(distribution, distribution.position_at(q)):
            value = by_rank
        # The histogram's bounds always hold. So if the two do not overlap, it is the KLL that has missed.
        if low <= bounds.high and bounds.low <= high:
            bounds = Span(max(bounds.low, low), min(bounds.high, high))
        return min(max(value, bounds.low), bounds.high), bounds.low, bounds.high

    @cython.cfunc
    @cython.exceptval(check=False)
    def weight_below(self, distribution: Distribution, value: cython.double, inclusive: cython.bint) -> cython.double:
        key: uint64_t = coarser(to_key(value), self.shift)
        at: cython.Py_ssize_t = count_below(self.keys, self.used, key)
        if at < self.used and self.keys[at] == key and self.is_crowded(distribution, at):
            span: Span = self.span_of(key)
            if span.low < span.high:
                if value > span.high or (inclusive and value == span.high):
                    return distribution.weights[at]
                if value < span.low or (not inclusive and value == span.low):
                    return distribution.weights[at - 1]
                by_rank: cython.double = self.ranks.weight_below(distribution.second, value, inclusive)
                return min(max(by_rank, distribution.weights[at - 1]), distribution.weights[at])
        return Histogram.weight_below(self, distribution, value, inclusive)

    def rank_error(self) -> float:
        """A rank is within this of the truth with chance 1 - delta: 0 while exact, and at most epsilon.

        Only merging in a coarser sketch, or this sketch itself, can take it above epsilon.
        """
        self.settle()
        if self.ranks is None:
            return float(self.rounding_slack(0.5))
        total: cython.double = 0
        at: cython.Py_ssize_t
        for at in range(self.used):
            total += self.weights[at]
        # A bucket of one value adds no error, a crowded one the KLL's, and any other at most its own share.
        worst: cython.double = self.rounding_slack(0.5)
        for at in range(self.used):
            error: cython.double = self.weights[at] / total
            if error > self.epsilon:
                error = min(error, self.ranks.rank_slack())
            if error > worst and self.span_of(self.keys[at]).low < self.span_of(self.keys[at]).high:
                worst = error
        return float(worst)

    def to_kll(self) -> KLL:
        """A KLL of the same values, with this sketch's rank guarantee."""
        self.settle()
        # Its coins follow from the content, so asking twice gives one answer and draws nothing from this sketch.
        seed: uint64_t = self.count
        at: cython.Py_ssize_t
        for at in range(self.used):
            seed = scramble(seed + self.keys[at])
        kll = KLL(self.epsilon, self.delta, seed=seed)
        if self.ranks is None:
            self.add_exact_values_to(kll)
        else:
            cython.cast(Compactors, kll).absorb(self.ranks)
        cython.cast(Compactors, kll).count = self.count
        return kll

    def to_datasketches(self, *, floats: bool = False) -> bytes:
        """The Apache DataSketches image of its KLL, of doubles or of `floats`. The value guarantee is left behind.

        An image cannot hold weights, so a weighted sketch raises IncompatibleSketchError.
        """
        return self.to_kll().to_datasketches(floats=floats)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def duplicate(self, sketch: Sketch) -> cython.int:
        self.settle()
        if self.ranks is not None and self.ranks.weighted is not None:
            return Sketch.duplicate(self, sketch)
        twin: Paired = cython.cast(Paired, sketch)
        Histogram.duplicate(self, twin)
        if self.ranks is not None:
            twin.ranks = twin.new_ranks()
            self.ranks.duplicate(twin.ranks)
            twin.ranks.count, twin.ranks.least, twin.ranks.most = twin.count, twin.least, twin.most
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write_fields(self, fields: FieldWriter) -> cython.int:
        Histogram.write_fields(self, fields)
        if self.epsilon == self.delta == _USUAL_ACCURACY:
            fields.nil()
        else:
            fields.array(2)
            fields.number(self.epsilon)
            fields.number(self.delta)
        if self.ranks is None:
            fields.nil()
        else:
            fields.array(5)
            self.ranks.write_state(fields)
            self.ranks.write_values(fields, True)
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_fields(self, fields: FieldReader) -> cython.int:
        Histogram.read_fields(self, fields)
        if fields.skip_nil():
            self.epsilon = self.delta = _USUAL_ACCURACY
        else:
            require(fields.array() == 2, "the accuracy is not an epsilon and a delta")
            self.epsilon = fields.epsilon()
            self.delta = fields.delta()
        exact: cython.bint = fields.skip_nil()
        require(exact == (self.shift == 0), "the histogram and the KLL contradict each other")
        if exact:
            return 0
        require(fields.array() == 5, "the KLL has the wrong number of fields")
        self.ranks = self.new_ranks()
        self.ranks.count, self.ranks.least, self.ranks.most = self.count, self.least, self.most
        self.ranks.read_state(fields)
        return self.ranks.restore_values(fields.binary(), True, self.weighting)


envelope.register(Paired)
