"""Attaches explanations to firing events. An alert never waits long for one, and never fails with it."""

import glob
import json
import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ksketch.decoding.timestamps import parse_time
from ksketch.errors import KsketchError
from ksketch.job import Job
from ksketch.job.alerts import metrics_in
from ksketch.wire.alerts import Event, encode

if TYPE_CHECKING:
    from ksketch.explanation import Explanation

_PATIENCE_SECONDS = 15.0
_MOST_EXPLAINED_APART = 3
_LIMIT = 3
_INCONCLUSIVE = ("nothing", "no_baseline")
_LENGTHS_BACK = (4, 16)
"""Where else the time before is looked for. The trouble may have begun well before it passed the limit."""
_LENGTHS_TOGETHER = (4, 16)
"""The longer ranges that are tried when the alert's own has too few events to prove a change."""
_FEW_EVENTS = 1000
_LARGEST, _LONGEST_TEXT = 50_000, 5000

log = logging.getLogger("ksketch")


class Explainer:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._thread: threading.Thread | None = None

    def attach(self, events: list[Event]) -> list[Event]:
        wanted = [e for e in events if e.status == "firing" and e.window and self._job.alerts[e.alert].explain]
        # One that was too slow may still be running, and must not be joined by more.
        if not wanted or (self._thread and self._thread.is_alive()):
            return events
        done: dict[str, Event] = {}
        self._thread = threading.Thread(target=self._explain_all, args=[wanted, done], name="explain", daemon=True)
        self._thread.start()
        self._thread.join(_PATIENCE_SECONDS)
        if self._thread.is_alive():
            log.warning("An explanation takes over %d s, so its alert goes without it", _PATIENCE_SECONDS)
        return [done.get(event.id, event) for event in events]

    def _explain_all(self, events: list[Event], done: dict[str, Event]) -> None:
        """A few groups each get their own. Many that fire together share one, which ranks them."""
        together: dict[bytes, list[Event]] = {}
        for event in events:
            together.setdefault(encode([event.alert, event.since]), []).append(event)
        for some in together.values():
            for sharing in [[each] for each in some] if len(some) <= _MOST_EXPLAINED_APART else [some]:
                try:
                    found, text = self._explain(sharing[0], for_its_group=len(sharing) == 1)
                except KsketchError as error:
                    log.warning("The alert %s goes without an explanation: %s", sharing[0].alert, error)
                    continue
                small = found if len(encode(found)) <= _LARGEST else None
                for event in sharing:
                    done[event.id] = replace(event, explanation=small, explanation_text=text[:_LONGEST_TEXT])

    def _explain(self, event: Event, for_its_group: bool) -> tuple[dict[str, object], str]:
        from ksketch.explanation import as_text, explain

        alert, name = self._job.alerts[event.alert], event.summary or ""
        group = {field: value for field, value in event.group.items() if for_its_group and "=" not in field}
        # The patterns of one field are alternatives, so the group's value stands in for the alert's patterns.
        patterns = [each for each in alert.groups if each.partition("=")[0] not in group]
        for field, value in group.items():
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            patterns.append(f"{field}={glob.escape(text)}")
        start, end = parse_time(event.since) or 0, parse_time((event.window or {})["end"]) or 0
        metrics = metrics_in(alert.when or "", self._job.summaries[name])
        comparable = (label for label, each in metrics.items() if each.comparable(each.new_sketch()) is not None)
        attempt = partial(explain, self._job, name, next(comparable, None), groups=patterns, limit=_LIMIT)
        found = _most_telling(attempt, start, end)
        return found.as_dict(), as_text(found)


def _most_telling(explain: Callable[..., "Explanation"], start: int, end: int) -> "Explanation":
    """The first that finds something, or else that of the alert's own range against the time just before."""
    own, length = explain(start, end), end - start
    if own.verdict not in _INCONCLUSIVE:
        return own
    others: list[tuple[int, int | None]] = [(start, lengths * length) for lengths in _LENGTHS_BACK]
    if own.during.events < _FEW_EVENTS:
        others += [(end - lengths * length, None) for lengths in _LENGTHS_TOGETHER]
    tried = (explain(first, end, against=against) for first, against in others)
    return next((found for found in tried if found.verdict not in _INCONCLUSIVE), own)
