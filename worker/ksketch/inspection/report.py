"""Everything that `check` finds out. It creates and commits nothing."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from rich.filesize import decimal

from ksketch.decoding.fields import Findings, examine, field_warnings
from ksketch.inspection.sizes import FEW_EVENTS, MANY_EVENTS, group_size
from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.sampling import newest_records
from ksketch.kafka.topics import check_history, inspect_topics, layout_for, require_topics
from ksketch.stages.outputs import Layout

_SAMPLE_SIZE = 1000


class Remark(NamedTuple):
    level: Literal["ok", "warning", "error"]
    text: str


def check_with_cluster(job: Job) -> Iterator[Remark]:
    admin = Admin(Connection.of(job))
    yield Remark("ok", f"Kafka at {job.bootstrap} answers.")
    inputs = admin.input_topics(job)
    for topic, partitions in inputs.items():
        yield Remark("ok", f"The input topic {topic} has {partitions} partitions.")
    for topic in set(job.input.named_topics) - inputs.keys():
        if job.input.create_topics:
            yield Remark("warning", f"The input topic {topic} does not exist. `run` or `send` would create it.")
        else:
            require_topics(admin, [topic])
    if job.input.patterns and not inputs:
        yield Remark("warning", f"No topic matches {', '.join(job.input.patterns)}.")
    if missing := check_history(admin, job):
        present = [topic for topic in job.own_topics if topic not in missing]
        layout = layout_for(job, job.output.partitions, admin.configs(present))
        yield Remark("ok", f"`run` will create {', '.join(missing)}.")
    else:
        layout = inspect_topics(admin, job).layout
        yield Remark("ok", "The job's topics are in order, and the job file merges with its stored state.")
    records = newest_records(Connection.of(job), inputs, _SAMPLE_SIZE)
    findings = examine(job, records)
    yield from check_fields(job, findings)
    largest = max((len(record.value() or b"") for record in records), default=0)
    if largest > layout.dead_letter_size and job.dead_letter_topic not in missing:
        yield Remark(
            "warning",
            f"Records reach {decimal(largest)}, more than {job.dead_letter_topic} takes, so dead letters may be "
            "cut short. Raise that topic's max.message.bytes.",
        )
    yield from check_sizes(job, findings, layout)


def check_fields(job: Job, findings: Findings) -> Iterator[Remark]:
    if not findings.records:
        yield Remark("warning", "There are no records yet, so the fields are not checked.")
        return
    if rejected := findings.rejections.total():
        reason = findings.rejections.most_common(1)[0][0]
        text = f"{rejected:,} of {findings.records:,} records sampled would be dead letters, such as: {reason}."
        yield Remark("error" if rejected == findings.records else "warning", text)
    warnings = list(field_warnings(job, findings))
    yield from (Remark("warning", warning) for warning in warnings)
    if not warnings and findings.events:
        yield Remark("ok", f"Every field of the job is among the {findings.records:,} records sampled.")


def check_sizes(job: Job, findings: Findings, layout: Layout) -> Iterator[Remark]:
    for name, summary in job.summaries.items():
        small, full = (group_size(job, summary, findings, events) for events in (FEW_EVENTS, MANY_EVENTS))
        yield Remark(
            "ok",
            f"{name}: memory per group and window is about {decimal(small.memory)} with {FEW_EVENTS} events, and "
            f"{decimal(full.memory)} when full. A summary record reaches {decimal(full.record)}.",
        )
        if full.record > layout.summary_size:
            yield Remark(
                "warning",
                f"{name}: {job.summary_topic} takes {decimal(layout.summary_size)}, so full summaries would be "
                "truncated. Raise its max.message.bytes, or use a smaller sample or a larger epsilon.",
            )
        if full.memory > min(layout.state_size, layout.partials_size):
            yield Remark("warning", f"{name}: a full group's partials and state take several Kafka records each.")
