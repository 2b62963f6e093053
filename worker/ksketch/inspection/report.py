"""Everything that `check` finds out. It creates and commits nothing."""

from collections.abc import Iterator

from rich.filesize import decimal

from ksketch.decoding.fields import Findings, examine, field_warnings
from ksketch.files.reader import as_read_from_file
from ksketch.inspection.costs import Surroundings, check_costs, check_edition, check_retention
from ksketch.inspection.remark import Remark
from ksketch.inspection.sizes import FEW_EVENTS, MANY_EVENTS, group_size
from ksketch.inspection.traffic import file_traffic, topic_traffic
from ksketch.job import Job
from ksketch.kafka import direct
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.old_workers import count_old_workers, old_workers_problem
from ksketch.kafka.ownership import require_not_foreign
from ksketch.kafka.preflight import build_every_client, edits_without_effect
from ksketch.kafka.sampling import newest_records
from ksketch.kafka.topics import NEW_INPUT_PARTITIONS, check_history, inspect_topics, layout_for, require_topics
from ksketch.stages.outputs import Layout

_SAMPLE_SIZE = 1000


def check_offline(job: Job) -> Iterator[Remark]:
    job.require_transform()
    yield from check_sizes(job, Findings(), layout_for(job, job.output.partitions, {}))
    yield from check_edition(job)


def check_with_file(job: Job, path: str, rate: float | None) -> Iterator[Remark]:
    job.require_transform()
    job = as_read_from_file(job, path)
    traffic = file_traffic(job, path)
    findings = examine(job, traffic.records[:_SAMPLE_SIZE])
    yield from check_fields(job, findings)
    yield from check_sizes(job, findings, layout_for(job, job.output.partitions, {}))
    yield from check_costs(job, traffic, rate, Surroundings({job.input.topics[0]: NEW_INPUT_PARTITIONS}, {}))


def check_with_cluster(job: Job, rate: float | None = None) -> Iterator[Remark]:
    job.require_transform()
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
    if old_workers := count_old_workers(admin, job):
        yield Remark("warning", old_workers_problem(job, old_workers))
    missing = check_history(admin, job)
    present = [topic for topic in job.own_topics if topic not in missing]
    require_not_foreign(admin, job, present)
    configs = admin.configs([*present, *inputs])
    if job.state_topic in present and job.partials_topic in present:
        layout = inspect_topics(admin, job).layout
        yield Remark("ok", "The job's topics are in order, and the job file merges with its stored state.")
    else:
        layout = layout_for(job, job.output.partitions, configs)
    build_every_client(admin.connection, job, layout)
    if obstacle := direct.obstacle(job.kafka):
        yield Remark("ok", f"Workers here read through consume(), which takes more CPU: {obstacle}.")
    yield from (Remark("warning", text) for text in edits_without_effect(admin, job))
    if missing:
        yield Remark("ok", f"`run` will create {', '.join(missing)}.")
    yield from check_retention(job, configs)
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
    # The topics' own number of partitions counts, whatever the file says now.
    job = job.model_copy(update={"output": job.output.model_copy(update={"partitions": layout.partitions})})
    yield from check_costs(job, topic_traffic(job, inputs, records), rate, Surroundings(inputs, configs))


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
