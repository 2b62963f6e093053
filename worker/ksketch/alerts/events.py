"""Makes events, with their ids and their one line of text."""

import hashlib
from typing import Any

import msgspec

from ksketch.core.options import format_duration
from ksketch.core.text import digits_to_show, printable
from ksketch.core.values import iso_time
from ksketch.job import Job
from ksketch.job.alerts import Alert
from ksketch.metrics.display import page_text
from ksketch.wire.alerts import Event, Figure, Reason, Scope, encode

_LONGEST_VALUE = 200


def condition_of(alert: Alert) -> str:
    return alert.when or f"silence for {format_duration(alert.silence or 0)}"


def firing_event(job: Job, name: str, scope: Scope, since: int, now: int, **facts: Any) -> Event:
    alert = job.alerts[name]
    incident = hashlib.sha256(encode([job.name, name, scope, facts.get("group"), since, now])).hexdigest()[:20]
    event = Event(
        incident=incident,
        id=f"{incident}-firing",
        status="firing",
        job=job.name,
        alert=name,
        condition=condition_of(alert),
        summary=alert.summary,
        scope=scope,
        since=iso_time(since),
        at=iso_time(now),
        labels=alert.labels,
        note=alert.note,
        **facts,
    )
    return _worded(event)


def resolved_event(firing: Event, reason: Reason, now: int, **facts: Any) -> Event:
    """It keeps all by which a receiver knows the incident, even if the job file has changed since."""
    cleared: dict[str, Any] = {"figures": {}, **dict.fromkeys(("window", "count", "explanation", "explanation_text"))}
    own = {"id": f"{firing.incident}-resolved", "status": "resolved", "reason": reason, "at": iso_time(now)}
    return _worded(msgspec.structs.replace(firing, **cleared | own | facts))


def _worded(event: Event) -> Event:
    return msgspec.structs.replace(event, text=printable(_text(event)))


def _text(event: Event) -> str:
    is_firing = event.status == "firing"
    if event.scope == "job" and event.reason != "removed":
        return f"The job has summarised no record since {event.since}." if is_firing else "Records arrive again."
    where = {"overflow": " in the overflow", "others": " in the further groups"}.get(event.scope, "")
    if event.group:
        where = " in " + " ".join(f"{field}={_shortened(page_text(value))}" for field, value in event.group.items())
    if event.reason == "removed":
        return f"{event.condition} is no longer watched{where}: the job file has changed."
    if event.reason == "no_data":
        return f"{event.condition} no longer holds{where}: there are no events."
    if event.scope == "others":
        if is_firing:
            return f"{event.condition} in {event.count:,} further group(s), which are not announced one by one."
        return f"{event.condition} no longer holds in more groups than are announced."
    facts = [f"{name} is {_figure(figure)}" for name, figure in event.figures.items() if name != "count"]
    facts.append("1 event" if event.count == 1 else f"{event.count:,} events")
    return f"{event.condition}{'' if is_firing else ' no longer holds'}{where}: {', '.join(facts)}."


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."


def _figure(figure: Figure) -> str:
    if figure.lower == figure.upper:
        return _number(figure.value)
    return f"{_number(figure.value)} ({_number(figure.lower)} to {_number(figure.upper)})"


def _number(value: float | None) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.{digits_to_show(value, 4)}g}"
