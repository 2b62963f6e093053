"""What the charts and cards show: one group or all together, and several groups side by side."""

from collections.abc import Sequence

from ksketch.dashboard.cache import FigureCache
from ksketch.dashboard.figures import Column, Figures, figures_in
from ksketch.dashboard.heat import heat_map
from ksketch.dashboard.points import Json, Point, add_up, label_of
from ksketch.dashboard.selection import Asked
from ksketch.dashboard.source import Select, Source, span_as_json

_COUNTS = ("type", "count", "missing", "invalid")


def view(source: Source, asked: Asked) -> Json:
    selection = source.loaded(asked)
    total, metrics = selection.total(), source.job.summaries[asked.summary].metrics
    about = {"id": asked.group, "label": label_of(asked.group), "range": span_as_json(selection.span)}
    if not total.parts:
        notes = [] if selection.is_whole else selection.notes
        return about | {"empty": True, "notes": notes}
    added, points = add_up(metrics, total), selection.series()
    sums, cards = [add_up(metrics, point) for point in points], added.cards()
    shown = {}
    for name, entry in added.record["metrics"].items():
        shown[name] = {key: entry[key] for key in _COUNTS} | {"uncovered": entry.get("uncovered", 0)}
        shown[name]["cards"] = cards[name]
        if points and any(card.histogram for card in cards[name]):
            shown[name]["heat"] = heat_map(added.rollup.sketch(name), [each.rollup.sketch(name) for each in sums])
    return about | {
        "empty": False,
        "count": added.record["count"],
        "only_counted": added.only_counted if metrics else 0,
        "final": added.record["final"],
        "complete": added.record["complete"] and selection.is_whole,
        "notes": selection.notes + added.notes(),
        "metrics": shown,
        "points": [_point(point, figures_in(each)) for point, each in zip(points, sums, strict=True)],
    }


def series(source: Source, cache: FigureCache, asked: Asked, groups: Sequence[str], column: Column) -> Json:
    def gather(select: Select) -> tuple[Json | None, dict[str, list[Point]]]:
        selection = select(asked)
        return span_as_json(selection.span), selection.series_of(groups)

    span, found = source.answer(asked, gather)
    labels = (column.metric,) if column.metric else ()
    listed = [
        {
            "id": group,
            "label": label_of(group),
            "points": [_point(point, cache.figures(asked.summary, labels, point)) for point in points],
        }
        for group, points in found.items()
    ]
    return {"range": span, "figure": column.key, "series": listed}


def _point(point: Point, figures: Figures) -> Json:
    return (span_as_json(point.span) or {}) | {"final": figures.final, "figures": figures.by_key}
