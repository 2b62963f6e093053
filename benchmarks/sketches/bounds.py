"""Plots measured error against the stated bound, for sketches merged from 64 parts."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import streamsketch as ss

SIZES = [300, 1000, 3000, 10_000, 30_000, 100_000]
TRIALS = 100


def _rank(sketch, values):
    return abs(sketch.rank(np.median(values)) - 0.5), sketch.rank_error()


def _relative(sketch, values):
    return abs(sketch.quantile(0.99) / np.quantile(values, 0.99, method="inverted_cdf") - 1), sketch.epsilon


def _distinct(sketch, values):
    estimate, _, upper = sketch.estimate_with_bounds()
    return max(estimate / len(values), len(values) / estimate) - 1, upper / estimate - 1


def _frequency(sketch, values):
    worst = max(count - sketch.estimate(item) for item, count in Counter(values.tolist()).most_common(200))
    return worst / len(values), 1 / sketch.size


PANELS = [
    (ss.KLL, _rank, "rank error at the median"),
    (ss.EvenOdd, _rank, "rank error at the median"),
    (ss.SampleQuantiles, _rank, "rank error at the median"),
    (ss.DDSketch, _relative, "relative error at p99"),
    (ss.HyperLogLog, _distinct, "relative error"),
    (ss.KMV, _distinct, "relative error"),
    (ss.TrailingZeros, _distinct, "relative error"),
    (ss.MisraGries, _frequency, "worst undercount, of n"),
]


def plot(path: Path) -> None:
    figure, chance = Figure(figsize=(12, 5.5), layout="constrained"), np.random.default_rng(1)
    for axes, (cls, measure, label) in zip(figure.subplots(2, 4).flat, PANELS, strict=True):
        trials = np.empty((len(SIZES), TRIALS, 2))
        for index in np.ndindex(trials.shape[:2]):
            size = SIZES[index[0]]
            values = chance.zipf(1.1, size) % 10**6 if cls is ss.MisraGries else chance.lognormal(3, 1, size)
            total = cls()
            for part in np.array_split(values, 64):
                sketch = cls()
                sketch.update_many(part)
                total.merge(sketch)
            trials[index] = measure(total, values)
        errors = 100 * trials[:, :, 0]
        axes.semilogx(SIZES, 100 * np.median(trials[:, :, 1], axis=1), "k--", label="stated bound")
        axes.semilogx(SIZES, np.quantile(errors, 0.99, axis=1), label="99th percentile")
        axes.semilogx(SIZES, np.median(errors, axis=1), label="median")
        axes.set(title=cls.__name__, ylabel=f"{label}, %", xlabel="values")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)
