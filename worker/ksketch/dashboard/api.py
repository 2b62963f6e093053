"""The routes of the JSON API. docs/dashboard-api.md describes them, and version 1 may only gain fields."""

from collections.abc import Callable

from starlette.datastructures import QueryParams

from ksketch.core.options import format_duration, parse_duration
from ksketch.dashboard import charts
from ksketch.dashboard.archive import Archive
from ksketch.dashboard.cache import FigureCache
from ksketch.dashboard.explaining import Explainer
from ksketch.dashboard.figures import columns_of, usual_column
from ksketch.dashboard.panels import Panels
from ksketch.dashboard.parameters import Parameters, edge_of_range
from ksketch.dashboard.points import Json
from ksketch.dashboard.source import Source
from ksketch.dashboard.store import Store
from ksketch.dashboard.table import GroupTable
from ksketch.dashboard.views import Views
from ksketch.job import Job, Summary

Reading = Callable[[], tuple[bool, str | None]]
"""Whether the store has caught up with the summaries, and what keeps it from reading them."""


class Api:
    def __init__(
        self, job: Job, store: Store, archive: Archive | None, memory: int, panels: Panels, reading: Reading
    ) -> None:
        """`memory` is for figures that have been worked out."""
        self._job, self._panels, self._reading = job, panels, reading
        self._source, self._cache = Source(job, store, archive), FigureCache(job, memory)
        self._table, self._views = GroupTable(self._source, self._cache), Views(job, store, archive)
        self._explainer = Explainer(self._source)
        self.routes: dict[str, Callable[[QueryParams], Json]] = {
            "/api/v1/job": self._about,
            "/api/v1/groups": self._groups,
            "/api/v1/view": lambda given: charts.view(self._source, Parameters(job, given).asked()),
            "/api/v1/series": self._series,
            "/api/v1/explain": self._explain,
            "/api/v1/status": self._status,
            "/api/v1/dead-letters": lambda _: panels.dead_letters.latest(),
            "/api/v1/alerts": lambda _: panels.alerts.latest(),
            "/api/job": self._unversioned_job,
            "/api/health": self._unversioned_health,
            "/api/groups": lambda given: self._views.groups(*_unversioned(given, "search")),
            "/api/view": lambda given: self._views.view(*_unversioned(given, "group")),
        }

    def _about(self, _: QueryParams) -> Json:
        summaries = [_about_summary(name, summary) for name, summary in self._job.summaries.items()]
        job = self._job
        return {"name": job.name, "topic": job.summary_topic, "has_alerts": bool(job.alerts), "summaries": summaries}

    def _groups(self, given: QueryParams) -> Json:
        parameters = Parameters(self._job, given)
        return self._table.page(parameters.asked(by_group=True), parameters.listing())

    def _series(self, given: QueryParams) -> Json:
        parameters = Parameters(self._job, given)
        asked, groups = parameters.asked(by_group=True), parameters.groups()
        return charts.series(self._source, self._cache, asked, groups, parameters.column("figure"))

    def _explain(self, given: QueryParams) -> Json:
        parameters = Parameters(self._job, given)
        return self._explainer.explain(parameters.asked(), parameters.column("figure").metric)

    def _status(self, _: QueryParams) -> Json:
        loaded, problem = self._reading()
        return self._panels.status.latest() | {"summaries": {"loaded": loaded, "problem": problem}}

    def _unversioned_job(self, _: QueryParams) -> Json:
        summaries = {
            name: {"group_by": each.group_by, "window": each.window and format_duration(each.window.size)}
            for name, each in self._job.summaries.items()
        }
        return {"name": self._job.name, "topic": self._job.summary_topic, "summaries": list(summaries.items())}

    def _unversioned_health(self, _: QueryParams) -> Json:
        (loaded, problem), status = self._reading(), self._panels.status.latest()
        health = {key: value for key, value in (status["data"] or {}).items() if key != "inputs"} | {"loaded": loaded}
        problem = problem or status["problem"]
        return health | {"problem": problem} if problem else health


def _about_summary(name: str, summary: Summary) -> Json:
    columns, window = columns_of(summary), summary.window
    return {
        "name": name,
        "group_by": summary.group_by,
        "window": window and {"size": format_duration(window.size), "milliseconds": int(window.size)},
        "figures": [column._asdict() for column in columns],
        "usual_figure": usual_column(summary, columns).key,
    }


def _unversioned(given: QueryParams, subject: str) -> tuple[str, str, int | None, int | None, int | None]:
    last = None if given.get("range", "all") == "all" else parse_duration(given["range"])
    start, end = (edge_of_range(given.get(edge)) for edge in ("from", "to"))
    return given.get("summary", ""), given.get(subject, ""), last, start, end
