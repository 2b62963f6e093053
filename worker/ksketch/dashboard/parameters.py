"""Reads the parameters of a request to the JSON API, and says what is wrong with them."""

import msgspec
from starlette.datastructures import QueryParams

from ksketch.core.options import parse_duration
from ksketch.dashboard.figures import COUNT, Column, columns_of, find_column
from ksketch.dashboard.selection import Asked
from ksketch.dashboard.store import OVERFLOW, group_id
from ksketch.dashboard.table import Listing
from ksketch.decoding.timestamps import EARLIEST, LATEST, parse_time
from ksketch.errors import UsageError
from ksketch.job import Job
from ksketch.subscriber.query import find_summary

MOST_OVERLAID = 8
_USUAL_ROWS, _MOST_ROWS = 25, 200


class Parameters:
    def __init__(self, job: Job, given: QueryParams) -> None:
        self._given = given
        self._name = given.get("summary", next(iter(job.summaries)))
        self._summary = find_summary(job, self._name)

    def asked(self, by_group: bool = False) -> Asked:
        group = "" if by_group else _group(self._given.get("group", ""))
        last, start, end = self._last(), self._time("from"), self._time("to")
        if last is not None and (start, end) != (None, None):
            raise UsageError("Give either 'range', or 'from' and 'to'.")
        if start is not None and end is not None and start >= end:
            raise UsageError("The range ends before it starts. Swap 'from' and 'to'.")
        return Asked(self._name, group, last, start, end, by_group)

    def groups(self) -> list[str]:
        groups = list(dict.fromkeys(map(_group, self._given.getlist("group"))))
        if "" in groups or not 0 < len(groups) <= MOST_OVERLAID:
            raise UsageError(f"Give 'group' from 1 to {MOST_OVERLAID} times, each with the id of a group.")
        return groups

    def column(self, name: str) -> Column:
        return find_column(columns_of(self._summary), self._given.get(name, COUNT))

    def listing(self) -> Listing:
        return Listing(
            sort=self.column("sort"),
            by_change=self._choice("by", "value", "change") == "change",
            descending=self._choice("order", "desc", "asc") == "desc",
            search=self._given.get("search", ""),
            offset=self._whole_number("offset", 0, 10**9),
            limit=self._whole_number("limit", _USUAL_ROWS, _MOST_ROWS),
            trend=self.column("trend") if "trend" in self._given else None,
            brief=self._choice("figures", "all", "sorted") == "sorted",
        )

    def _last(self) -> int | None:
        text = self._given.get("range", "all")
        try:
            return None if text == "all" else parse_duration(text)
        except ValueError as error:
            raise UsageError(f"'range' is 'all' or a duration such as 1h: {error}.") from None

    def _time(self, name: str) -> int | None:
        text = self._given.get(name)
        if (moment := edge_of_range(text)) is None and text:
            raise UsageError(f"{name!r} is not a time. Write it as 2024-05-01T12:00:00Z, or in epoch milliseconds.")
        return moment

    def _choice(self, name: str, *choices: str) -> str:
        if (chosen := self._given.get(name, choices[0])) not in choices:
            raise UsageError(f"{name!r} is {' or '.join(map(repr, choices))}.")
        return chosen

    def _whole_number(self, name: str, usual: int, most: int) -> int:
        text = self._given.get(name, str(usual))
        if not (text.isdecimal() and len(text) <= len(str(most)) and int(text) <= most):
            raise UsageError(f"{name!r} is a whole number from 0 to {most:,}.")
        return int(text)


def edge_of_range(text: str | None) -> int | None:
    """No event lies outside the times that can be dated, and windows out there cannot be worked out."""
    moment = parse_time(text)
    return None if moment is None else min(max(moment, EARLIEST), LATEST)


def _group(text: str) -> str:
    """Its id, however its JSON was spaced."""
    try:
        return text if text in ("", OVERFLOW) else group_id(msgspec.json.decode(text, type=dict), False)
    except (msgspec.DecodeError, RecursionError):
        raise UsageError("""'group' is an id from /api/v1/groups, such as {"endpoint":"/cart"}.""") from None
