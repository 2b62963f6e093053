"""Every sketch class, small enough to be estimating soon, and a way to ask each for its answers."""

from itertools import cycle

import streamsketch as ss

MAKERS = {
    "Moments": lambda seed=1: ss.Moments(),
    "KLL": lambda seed=1: ss.KLL(0.05, seed=seed),
    "EvenOdd": lambda seed=1: ss.EvenOdd(0.05, seed=seed),
    "SampleQuantiles": lambda seed=1: ss.SampleQuantiles(0.3, seed=seed),
    "Frugal": lambda seed=1: ss.Frugal([0.5, 0.9], adaptive=True, blend=True, seed=seed),
    "DDSketch": lambda seed=1: ss.DDSketch(0.05),
    "Histogram": lambda seed=1: ss.Histogram(128),
    "Paired": lambda seed=1: ss.Paired(0.05, size=64, seed=seed),
    "HyperLogLog": lambda seed=1: ss.HyperLogLog(precision=8),
    "TrailingZeros": lambda seed=1: ss.TrailingZeros(),
    "KMV": lambda seed=1: ss.KMV(size=100),
    "MisraGries": lambda seed=1: ss.MisraGries(0.05),
    "Reservoir": lambda seed=1: ss.Reservoir(20, seed=seed),
    "WithReplacement": lambda seed=1: ss.WithReplacement(20, seed=seed),
    "BottomK": lambda seed=1: ss.BottomK(20, seed=seed),
    "Largest": lambda seed=1: ss.Largest(20),
}


def filled(name, values, seed=1):
    sketch = MAKERS[name](seed)
    sketch.update_many(values)
    return sketch


def weighted(name, values, weights, seed=1):
    """The weights repeat for as long as there are values."""
    sketch = MAKERS[name](seed)
    for value, weight in zip(values, cycle(weights)):
        sketch.update(value, weight)
    return sketch


def thinned(first, rest):
    """A BottomK of the first values, and its successor with the rest."""
    earlier = filled("BottomK", first)
    later = earlier.successor()
    later.update_many(rest)
    return earlier, later


def stream(size, first=0):
    """Whole numbers below 1009 in a scrambled order, with 0 as a heavy hitter."""
    return [0 if index % 5 == 4 else index * 389 % 1009 for index in range(first, first + size)]


def answers(sketch):
    if isinstance(sketch, ss.Moments):
        return [sketch.sum(), sketch.mean(), sketch.stddev(), sketch.min(), sketch.max()]
    if isinstance(sketch, ss.Frugal):
        return [sketch.quantile(q) for q in sketch.tracked]
    if isinstance(sketch, ss.MisraGries):
        return [list(hitter) for hitter in sketch.top()]
    if hasattr(sketch, "items"):
        return sketch.items()
    if hasattr(sketch, "quantile"):
        return [*map(list, sketch.quantiles_with_bounds([0, 0.5, 0.9, 1])), sketch.rank(500), sketch.histogram([500])]
    return list(sketch.estimate_with_bounds())
