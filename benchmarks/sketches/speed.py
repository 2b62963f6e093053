"""CPU time per call: the least of several interleaved rounds."""

import time
from collections import deque
from collections.abc import Callable

import datasketches as ds
import numpy as np

import streamsketch as ss

SIZE, ROUNDS = 300_000, 7
_chance = np.random.default_rng(1)
NUMBERS = _chance.lognormal(3, 1, SIZE)
USERS = [f"user-{user}" for user in _chance.integers(0, 10**6, SIZE)]
ADDRESSES = [f"10.0.{rank >> 8}.{rank & 255}" for rank in _chance.zipf(1.1, SIZE) % 65536]


def _each(sketch, values) -> None:
    deque(map(sketch.update, values), 0)


def _least(*tasks: Callable[[], object]) -> list[float]:
    times = np.empty((ROUNDS, len(tasks)))
    for index in np.ndindex(times.shape):
        started = time.process_time()
        tasks[index[1]]()
        times[index] = time.process_time() - started
    return times.min(axis=0).tolist()


def _merge_all(total, parts) -> None:
    deque(map(total.update if isinstance(total, ds.hll_union) else total.merge, parts), 0)


def _compare(name: str, ours, theirs, their_union, values) -> None:
    listed = list(map(float, values)) if isinstance(values, np.ndarray) else values
    parts = [[make() for _ in range(16)] for make in (ours, theirs)]
    for sketches in parts:
        for index, sketch in enumerate(sketches):
            _each(sketch, listed[index::16])
    # Only their KLL has a bulk update. For the others, this is the fastest loop that Python offers.
    bulk = (lambda: theirs().update(values)) if name == "KLL" else (lambda: _each(theirs(), values))
    rows = {
        "update": (SIZE, _least(lambda: _each(ours(), listed), lambda: _each(theirs(), listed))),
        "update_many": (SIZE, _least(lambda: ours().update_many(values), bulk)),
        "merge": (
            640,
            _least(lambda: _merge_all(ours(), parts[0] * 40), lambda: _merge_all(their_union(), parts[1] * 40)),
        ),
    }
    for call, (count, (mine, other)) in rows.items():
        print(f"{name} {call}: {mine / count * 1e9:,.0f} ns against {other / count * 1e9:,.0f}: {other / mine:.2f}x")


def beside_datasketches() -> None:
    def kll():
        return ds.kll_doubles_sketch(200)

    def frequent():
        return ds.frequent_strings_sketch(9)

    # Each pair states the same error: 1.33%, 4,096 registers, and 3.5 / 512.
    _compare("KLL", lambda: ss.KLL(0.0133), kll, kll, NUMBERS)
    _compare(
        "HLL",
        lambda: ss.HyperLogLog(precision=12),
        lambda: ds.hll_sketch(12, ds.HLL_8),
        lambda: ds.hll_union(12),
        USERS,
    )
    _compare("Heavy hitters", lambda: ss.MisraGries(3.5 / 512), frequent, frequent, ADDRESSES)


def every_class() -> None:
    inputs = {
        **dict.fromkeys([ss.Paired, ss.Histogram, ss.Largest], NUMBERS),
        **dict.fromkeys([ss.Moments, ss.KLL, ss.EvenOdd, ss.SampleQuantiles, ss.Frugal, ss.DDSketch], NUMBERS),
        **dict.fromkeys(
            [ss.HyperLogLog, ss.TrailingZeros, ss.KMV, ss.Reservoir, ss.WithReplacement, ss.BottomK], USERS
        ),
        ss.MisraGries: ADDRESSES,
    }
    for cls, values in inputs.items():
        (seconds,), sketch = _least(lambda cls=cls, values=values: cls().update_many(values)), cls()
        sketch.update_many(values)
        print(
            f"{cls.__name__}: {seconds / SIZE * 1e9:.0f} ns a value, "
            f"{sketch.nbytes():,} bytes in memory, {len(sketch.to_bytes()):,} stored"
        )
