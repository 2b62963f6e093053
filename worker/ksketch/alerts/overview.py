"""The alerts' present state, for `status` and the dashboard."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec

from ksketch.alerts.events import condition_of
from ksketch.alerts.state import State
from ksketch.core.text import printable
from ksketch.core.values import iso_time
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection

CHECK_IN_EVERY = 30_000
"""A running `ksketch alert` stores each alert's standing at least this often, in milliseconds."""

_UNWATCHED_AFTER = 4 * CHECK_IN_EVERY
_MOST_SHOWN = 5


def read_alerts(job: Job, connection: Connection | None = None) -> list[dict[str, Any]]:
    """For each alert of the job file, in the types of JSON. It asks Kafka nothing if there is none.

    name, condition, summary: As in the job file.
    state: "firing", "ok", or "unwatched" if nothing fires but no `ksketch alert` has checked it lately.
    checked_at: When one last did, or None.
    problem: Why it cannot be judged now, or None.
    firing: The event of each group that fires, oldest first. Their text is the input's, unescaped.
    undelivered: By receiver, how many of its events wait.
    """
    if not job.alerts:
        return []
    connection = connection or Connection.of(job)
    has_run = Admin(connection).partition_counts([job.alert_state_topic])
    return overview(job, State.read(job, connection) if has_run else State(job), connection.clock.now())


def overview(job: Job, state: State, now: int) -> list[dict[str, Any]]:
    found = []
    for name, alert in job.alerts.items():
        standing, firing = state.standings.get(name), sorted(state.firing_of(name), key=lambda event: event.at)
        if standing is None or now - standing.checked_at > _UNWATCHED_AFTER:
            quiet_state, problem = "unwatched", "No `ksketch alert` is running."
        else:
            quiet_state, problem = "ok", standing.problem or ""
        found.append(
            {
                "name": name,
                "condition": condition_of(alert),
                "summary": alert.summary,
                "state": "firing" if firing else quiet_state,
                "checked_at": standing and iso_time(standing.checked_at),
                "problem": problem or None,
                "firing": msgspec.to_builtins(firing),
                "undelivered": dict(Counter(each.receiver for each in state.pending if each.event.alert == name)),
            }
        )
    return found


def describe_alerts(alerts: list[dict[str, Any]]) -> Iterator[str]:
    """Lines for a terminal."""
    if not alerts:
        return
    width = max(len("Alert"), *(len(printable(each["name"])) for each in alerts))
    yield f"\n{'Alert':{width}}  State"
    for each in alerts:
        yield f"{printable(each['name']):{width}}  {each['state']}"
        remarks = [f"since {event['since']}: {event['text']}" for event in each["firing"][:_MOST_SHOWN]]
        if len(each["firing"]) > _MOST_SHOWN:
            remarks.append(f"and {len(each['firing']) - _MOST_SHOWN} more: --format json lists all")
        remarks += [f"{count} event(s) not yet delivered to {name}" for name, count in each["undelivered"].items()]
        for remark in filter(None, [*remarks, each["problem"]]):
            yield f"{'':{width}}  {printable(remark)}"
