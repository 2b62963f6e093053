"""Error by quantile, beside DataSketches' KLL, REQ and t-digest and the ddsketch package, at equal bytes."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import datasketches as ds
import ddsketch
import numpy as np
from ddsketch.pb.proto import DDSketchProto
from matplotlib.figure import Figure

import streamsketch as ss
from harness.distributions import LATENCIES, Values, crowded, edit_sizes, exact_quantiles, log_normal, rank_errors

QS = [0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9995, 0.9999]
SIZE, PARTS, RUNS = 400_000, 1800, 20
PUBLIC_DATA = Path(__file__).parents[3] / "shared" / "data"
CROWDED = "98% at 100 ± 0.1"
_LEAST_PLOTTED = 0.001  # percent; an exact answer has no place on a logarithmic scale


@dataclass(frozen=True)
class Contender:
    name: str
    build: Callable[[Values, Any], Any]
    """From the values and a setting."""
    stored: Callable[[Any], bytes]
    answers: Callable[[Any], list[tuple[float, float, float]]]
    """For each of QS, the estimate and its bounds. They are NaN where the sketch offers none."""
    settings: range | None = None
    """Its sizes, from small to large. Ours run at their defaults."""


def _merged(make: Callable[[], Any], update: str, values: Any) -> Any:
    total = make()
    for part in np.array_split(values, PARTS):
        sketch = make()
        getattr(sketch, update)(part)
        total.merge(sketch)
    return total


def _ours(cls: Any) -> Contender:
    return Contender(
        cls.__name__,
        lambda values, _: _merged(cls, "update_many", values),
        cls.to_bytes,
        lambda sketch: sketch.quantiles_with_bounds(QS),
    )


def _between_ranks(sketch: Any, q: float, low: float, high: float) -> tuple[float, float, float]:
    # At rank 0 or 1 it gives the outermost value that it kept, which is no bound.
    lower = sketch.get_quantile(low, True) if low > 0 else sketch.get_min_value()
    upper = sketch.get_quantile(high, True) if high < 1 else sketch.get_max_value()
    return sketch.get_quantile(q, True), lower, upper


def _kll_answers(sketch: Any) -> list[tuple[float, float, float]]:
    error = sketch.normalized_rank_error(False)
    return [_between_ranks(sketch, q, q - error, q + error) for q in QS]


def _req_answers(sketch: Any) -> list[tuple[float, float, float]]:
    return [_between_ranks(sketch, q, sketch.get_rank_lower_bound(q, 2), sketch.get_rank_upper_bound(q, 2)) for q in QS]


def _ddsketch(values: Values, one_in: int) -> Any:
    """Its merges lose nothing, so one sketch of all the values is the merged one, and much quicker to make."""
    sketch = ddsketch.DDSketch(1 / one_in)
    for value in values.tolist():
        sketch.add(value)
    return sketch


def _ddsketch_answers(sketch: Any) -> list[tuple[float, float, float]]:
    error = sketch._relative_accuracy
    return [(value, value / (1 + error), value / (1 - error)) for value in map(sketch.get_quantile_value, QS)]


CONTENDERS = [
    _ours(ss.Paired),
    _ours(ss.Histogram),
    _ours(ss.KLL),
    Contender(
        "DataSketches KLL",
        lambda values, k: _merged(lambda: ds.kll_doubles_sketch(k), "update", values),
        lambda sketch: sketch.serialize(),
        _kll_answers,
        range(8, 512, 4),
    ),
    Contender(
        "DataSketches REQ",
        lambda values, k: _merged(lambda: ds.req_floats_sketch(k, True), "update", values.astype(np.float32)),
        lambda sketch: sketch.serialize(),
        _req_answers,
        range(4, 34, 2),
    ),
    Contender(
        "DataSketches t-digest",
        lambda values, k: _merged(lambda: ds.tdigest_double(k), "update", values),
        lambda sketch: sketch.serialize(),
        lambda sketch: [(sketch.get_quantile(q), np.nan, np.nan) for q in QS],
        range(10, 512, 4),
    ),
    Contender(
        "ddsketch package",
        _ddsketch,
        lambda sketch: DDSketchProto.to_proto(sketch).SerializeToString(),
        _ddsketch_answers,
        range(2, 256, 2),
    ),
]


@dataclass(frozen=True)
class Result:
    """Means over the runs. All but the bytes are in percent, for each of QS."""

    setting: int | None
    stored_bytes: float
    value_error: Values
    bounds_width: Values
    rank_error: Values


def _setting_for(contender: Contender, values: Values, budget: int) -> int | None:
    """Sizes go up in steps. A peer gets the first step that reaches the budget, and its best setting on that step."""
    if contender.settings is None:
        return None

    @cache
    def stored_bytes(setting: int) -> int:
        return len(contender.stored(contender.build(values, setting)))

    first = contender.settings[bisect_left(contender.settings, budget, key=stored_bytes)]
    return contender.settings[bisect_right(contender.settings, stored_bytes(first), key=stored_bytes) - 1]


def _measure(contender: Contender, runs: list[Values], budget: int) -> Result:
    setting, sizes, errors = _setting_for(contender, runs[0], budget), [], []
    for values in runs:
        sketch, ordered = contender.build(values, setting), np.sort(values)
        truth = exact_quantiles(ordered, QS)
        estimates, lower, upper = np.array(contender.answers(sketch)).T
        sizes.append(len(contender.stored(sketch)))
        scale = np.maximum(abs(truth), 1)  # some of the real values are 0
        errors.append([abs(estimates - truth) / scale, abs(upper - lower) / scale, rank_errors(ordered, QS, estimates)])
    return Result(setting, float(np.mean(sizes)), *(100 * np.mean(errors, axis=0)))


def _data_sets() -> dict[str, Callable[[np.random.Generator, int], Values]]:
    sets = dict(LATENCIES)
    if PUBLIC_DATA.is_dir():
        real = edit_sizes(PUBLIC_DATA)
        sets["Wikipedia edit sizes"] = lambda chance, _: chance.permutation(real)
    else:
        print(f"There is no {PUBLIC_DATA}, so the real data is left out.")
    return sets | {CROWDED: crowded}


def compare(plot: Path) -> None:
    results: dict[str, dict[str, Result]] = {}
    for name, draw in _data_sets().items():
        runs = [draw(np.random.default_rng(seed), SIZE) for seed in range(RUNS)]
        budget = len(_merged(ss.Paired, "update_many", runs[0]).to_bytes())
        results[name] = {contender.name: _measure(contender, runs, budget) for contender in CONTENDERS}
        _print_table(name, results[name])
    _plot(results, plot)


def bytes_by_count() -> None:
    counts = [1, 10, 50, 300, 500, 1000, 1100, 100_000]
    for decimals in (2, 17):
        print(f"\nMean stored bytes of log-normal values with {decimals} decimals, for these counts: {counts}")
        for cls in (ss.Paired, ss.Histogram, ss.KLL):
            sizes = np.empty((RUNS, len(counts)))
            for seed, at in np.ndindex(sizes.shape):
                sketch = cls()
                sketch.update_many(log_normal(np.random.default_rng(seed), counts[at]).round(decimals))
                sizes[seed, at] = len(sketch.to_bytes())
            print(f"{cls.__name__:10}" + "".join(f"{size:8,.0f}" for size in sizes.mean(axis=0)))


def _print_table(title: str, results: dict[str, Result]) -> None:
    shown = [0.5, 0.99, 0.999, 0.9999]
    print(f"\n{title}: mean value error / width of the bounds, in % of the true value")
    print(f"{'':22}{'setting':>8}{'bytes':>7}" + "".join(f"{_label(q):>20}" for q in shown) + "  worst rank error")
    for name, result in results.items():
        cells = [f"{result.value_error[at]:.2f} / {result.bounds_width[at]:.1f}" for at in map(QS.index, shown)]
        row = f"{name:22}{result.setting or '':>8}{result.stored_bytes:7.0f}" + "".join(f"{each:>20}" for each in cells)
        print(f"{row}  {result.rank_error.max():.2f}%", flush=True)


def _label(q: float) -> str:
    return f"p{100 * q:g}"


def _plot(results: dict[str, dict[str, Result]], path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = list(figure.subplots(2, 3).flat)
    ticks = [0.1, 0.5, 0.9, 0.99, 0.999, 0.9999]
    for axes, (title, by_contender) in zip(panels, results.items(), strict=False):
        for name, result in by_contender.items():
            errors = result.rank_error if title == CROWDED else result.value_error
            style = {"linewidth": 3, "zorder": 3} if name == "Paired" else {"linewidth": 1.3, "zorder": 4}
            dashes = "-" if result.setting is None else "--"
            axes.plot(QS, np.maximum(errors, _LEAST_PLOTTED), dashes, label=name, **style)
        axes.set(xscale="logit", yscale="log", ylim=(0.8 * _LEAST_PLOTTED, 1000))
        axes.set(title=f"{title}: {by_contender['Paired'].stored_bytes / 1000:.1f} KB")
        axes.set(ylabel="mean RANK error, %" if title == CROWDED else "mean value error, %")
        axes.set_xticks(ticks, map(_label, ticks))
        axes.set_yticks(
            [_LEAST_PLOTTED, 0.01, 0.1, 1, 10, 100], [f"≤ {_LEAST_PLOTTED}", "0.01", "0.1", "1", "10", "100"]
        )
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    for axes in panels[len(results) :]:
        axes.axis("off")
    heading = "Solid: streamsketch, at its defaults.\nDashed: sized to Paired's bytes,\nwhich each title gives."
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", title=heading, frameon=False)
    figure.savefig(path, dpi=90)
