"""Error at equal size, beside datasketches."""

from pathlib import Path

import datasketches as ds
import numpy as np
from matplotlib.figure import Figure

import streamsketch as ss

QS = np.arange(1, 1000) / 1000
RUNS = 40
PRECISION = 12


def kll() -> None:
    """Ours gets the smallest epsilon whose bytes never exceed theirs, on values with all 53 bits in use."""
    for parts in (1, 64):
        errors: dict[str, list[float]] = {"ours": [], "theirs": []}
        sizes = []
        for run in range(RUNS):
            values = np.random.default_rng(run).lognormal(3, 1, 1_000_000)
            theirs = _merged(lambda: ds.kll_doubles_sketch(200), "update", values, parts)
            limit, epsilon = len(theirs.serialize()), 0.008
            while True:
                ours = _merged(lambda e=epsilon: ss.KLL(e), "update_many", values, parts)
                if len(ours.to_bytes()) <= limit:
                    break
                epsilon *= 1.03
            values.sort()
            for name, found in (("ours", ours.quantiles(QS)), ("theirs", theirs.get_quantiles(list(QS), True))):
                errors[name].append(np.abs(np.searchsorted(values, found, "right") / len(values) - QS).max())
            sizes.append((len(ours.to_bytes()), limit))
        ours, theirs = (np.median(errors[name]) for name in ("ours", "theirs"))
        print(
            f"KLL from {parts} part(s): median worst rank error {ours:.3%} against {theirs:.3%} = {ours / theirs:.2f}x;"
            f" bytes {np.median(sizes, axis=0)}"
        )


def _merged(make, update: str, values: np.ndarray, parts: int):
    sketches = [make() for _ in range(parts)]
    for sketch, part in zip(sketches, np.array_split(values, parts), strict=True):
        getattr(sketch, update)(part)
    for sketch in sketches[1:]:
        sketches[0].merge(sketch)
    return sketches[0]


def hll(plot: Path) -> None:
    """Merged from 4 parts. Both libraries fill the same registers, so datasketches unites images of our parts."""
    sizes = np.unique(np.logspace(0, 8, 41).round().astype(int))
    errors: dict[int, list[tuple[float, float]]] = {size: [] for size in sizes}
    for run in range(400):
        parts, done = [ss.HyperLogLog(precision=PRECISION) for _ in range(4)], 0
        for size in sizes if run < RUNS else sizes[sizes <= 10**6]:
            for first in range(done, size, 4_000_000):
                items = np.arange(first, min(first + 4_000_000, size)) + run * 10**9
                for index, part in enumerate(parts):
                    part.update_many(items[index::4])
            ours, theirs, done = ss.HyperLogLog(precision=PRECISION), ds.hll_union(PRECISION), size
            for part in parts:
                ours.merge(part)
                theirs.update(_theirs(part, run, size, parts.index(part)))
            errors[size].append((ours.estimate() / size - 1, theirs.get_estimate() / size - 1))
    rms = np.array([np.sqrt(np.mean(np.square(errors[size]), axis=0)) for size in sizes])
    print(f"HLL: largest RMS error {rms[:, 0].max():.2%} against {rms[:, 1].max():.2%}")
    print(f"HLL: ours is higher at these sizes: {sizes[rms[:, 0] > rms[:, 1] + 1e-4].tolist()}")
    print(f"HLL: from 100,000 up, {rms[sizes >= 1e5, 0].mean():.2%} against {rms[sizes >= 1e5, 1].mean():.2%}")
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(sizes, 100 * rms, label=["streamsketch", "datasketches"])
    axes.axhline(104 / 2 ** (PRECISION / 2), color="grey", linestyle=":", label="1.04 / √registers")
    axes.set(xlabel="Distinct items", ylabel="RMS error, %", title="HyperLogLog, 4,096 registers, merged from 4 parts")
    axes.legend()
    figure.savefig(plot, dpi=110)


def _theirs(part: ss.HyperLogLog, run: int, size: int, index: int) -> ds.hll_sketch:
    """While it is affordable, their own sketch of a quarter of the items: small ones have a running estimate."""
    if size > 5000:
        return ds.hll_sketch.deserialize(part.to_datasketches(8))
    sketch = ds.hll_sketch(PRECISION, ds.HLL_8)
    for item in range(index, size, 4):
        sketch.update(item + run * 10**9)
    return sketch
