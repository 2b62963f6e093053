"""What `check` says of a job's alerts, and `alert --test`. Only the latter calls a receiver."""

from collections.abc import Iterator

import msgspec

from ksketch.alerts.events import firing_event, resolved_event
from ksketch.alerts.request import Failure, send
from ksketch.alerts.topics import check_topics
from ksketch.errors import JobFileError
from ksketch.inspection.remark import Remark
from ksketch.job import Job
from ksketch.job.alert_condition import holds
from ksketch.job.alerts import COUNT
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection

_COMMITS_PER_SILENCE = 10


def require_receivers(job: Job) -> None:
    """Workers load the job file without the receivers' secrets. Sending needs them."""
    if not job.alerts:
        raise JobFileError(f"{job.place()}: the job has no `alerts`. docs/alerts.md says how to add one.")
    if problems := list(_missing_secrets(job)):
        raise JobFileError("\n".join(problems))


def check_alerts(job: Job, with_cluster: bool) -> Iterator[Remark]:
    if not job.alerts:
        return
    yield from (
        Remark("warning", f"{text} `ksketch alert` needs it, and workers do not.") for text in _missing_secrets(job)
    )
    yield from (Remark("warning", text) for text in alert_warnings(job))
    if with_cluster and (missing := check_topics(Admin(Connection.of(job)), job)):
        yield Remark("ok", f"`alert` will create {', '.join(missing)}.")


def alert_warnings(job: Job) -> Iterator[str]:
    for name, alert in job.alerts.items():
        place = f"{job.place('alerts', name)}: {name}:"
        if not alert.notify:
            yield f"{place} it has no receiver, so its events go only to the topic {job.alert_topic}."
        if alert.silence and alert.silence < _COMMITS_PER_SILENCE * job.output.every:
            yield f"{place} a restart or a rebalance of the workers may pass for so short a silence."
        window = job.summaries[alert.summary].window if alert.summary else None
        if window and alert.when and alert.by and not window.empty and holds(alert.when, {COUNT: (0, 0)}):
            yield f"{place} a group with no events has no summary, and so cannot fire. Give the window `empty: true`."


def try_receivers(job: Job, now: int) -> Iterator[tuple[str, Failure | None]]:
    """Sends each receiver a made-up alert, and then its resolution."""
    text = "This is a test, by `ksketch alert --test`."
    event = firing_event(job, next(iter(job.alerts)), "job", now, now)
    firing = msgspec.structs.replace(event, alert="test", condition="test", summary=None, labels={}, note="", text=text)
    resolved = msgspec.structs.replace(resolved_event(firing, "cleared", now), text=text)
    for name, receiver in job.receivers.items():
        yield name, send(receiver, [firing], now) or send(receiver, [resolved], now)


def _missing_secrets(job: Job) -> Iterator[str]:
    yield from job.unset_variables.values()
    for name, receiver in job.receivers.items():
        place = ("receivers", name, "url")
        if not receiver.url.get_secret_value() and place not in job.unset_variables:
            yield f"{job.place(*place)}: the url of {name} is empty. Set it."
