"""The answers of the first release's routes, /api/groups and /api/view."""

from ksketch.dashboard.archive import Archive
from ksketch.dashboard.points import Json, Point, add_up, label_of
from ksketch.dashboard.selection import Asked
from ksketch.dashboard.source import Source
from ksketch.dashboard.store import Store
from ksketch.job import Job

_MOST_GROUPS = 100


class Views:
    def __init__(self, job: Job, store: Store, archive: Archive | None = None) -> None:
        self._job, self._source = job, Source(job, store, archive)

    def groups(
        self, name: str, search: str, last: int | None = None, start: int | None = None, end: int | None = None
    ) -> Json:
        asked = Asked(name, "", last, start, end)
        counts, are_cut = self._source.answer(asked, lambda select: select(asked).group_counts())
        found = [(group, count) for group, count in counts.most_common() if search.lower() in group.lower()]
        listed = [{"id": group, "label": label_of(group), "count": count} for group, count in found[:_MOST_GROUPS]]
        listing = {"total": len(counts), "matching": len(found), "groups": listed}
        return listing | {"partial": True} if are_cut else listing

    def view(self, name: str, group: str, last: int | None, start: int | None, end: int | None) -> Json:
        """`group` is empty for all. `last` counts back from the newest window, so old data is in view too."""
        selection = self._source.loaded(Asked(name, group, last, start, end))
        total, metrics = selection.total(), self._job.summaries[name].metrics
        if not total.parts:
            return {"empty": True, "label": label_of(group)} | (
                {} if selection.is_whole else {"notes": selection.notes}
            )
        added = add_up(metrics, total)
        added.record["complete"] &= selection.is_whole
        cards = added.cards()
        return {
            "label": label_of(group),
            "total": added.record | {"metrics": added.entries_for_page()},
            "cards": cards,
            "histograms": {label: card.histogram for label in cards for card in cards[label] if card.histogram},
            "series": [self._series_point(name, point) for point in selection.series()],
            "notes": selection.notes + added.notes(),
            "only_counted": added.only_counted if metrics else 0,
        }

    def _series_point(self, name: str, point: Point) -> Json:
        metrics = self._job.summaries[name].metrics
        added = add_up(metrics, point)
        entries = added.record["metrics"]
        answers = {label: metrics[label].answers(each) if added.has_answers else [] for label, each in entries.items()}
        for entry in entries.values():
            entry.pop("items", None)
        return {key: added.record[key] for key in ("window", "count", "final", "metrics")} | {"answers": answers}
