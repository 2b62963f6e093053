"""What `check` says of the bytes that a job writes and keeps."""

from collections.abc import Iterator
from dataclasses import dataclass

from rich.filesize import decimal

from ksketch.core.options import DAY
from ksketch.inspection.forecast import DAY_SECONDS, Forecast, forecast, populations
from ksketch.inspection.population import Population
from ksketch.inspection.remark import Remark
from ksketch.inspection.traffic import Traffic
from ksketch.job import Job
from ksketch.job.editions import LATEST
from ksketch.job.output import FOREVER, format_retention
from ksketch.kafka.topic_settings import Config, coming_retention, keep_options, retention_of, wanted_topics
from ksketch.metrics import Takes

_FEW_RECORDS = 1000
_MOSTLY_UNSEEN = 0.5
_KAFKA_RETENTION = 7 * DAY
_YEAR = 365 * DAY
_EDITION_2 = "hour and day summaries, retention, and far fewer drafts in the summary topic"


@dataclass(frozen=True)
class Surroundings:
    """What is known of the cluster."""

    inputs: dict[str, int]
    """Partition counts."""
    configs: dict[str, Config]
    """Of the job's own topics and its inputs, where they exist."""


def check_retention(job: Job, configs: dict[str, Config]) -> Iterator[Remark]:
    """Where an existing topic's retention is about to change, or is not the edition's default."""
    coming, wanted = coming_retention(job, configs), wanted_topics(job)
    for topic, key in keep_options(job).items():
        if topic not in configs:
            continue
        present, default = retention_of(configs[topic]), retention_of(wanted[topic].config)
        if coming[topic] < present:
            text = f"`run` will make {topic} delete records after {format_retention(coming[topic])}, as "
            text += f"output.keep.{key} asks. It keeps them {_how_long(present)} now."
            if key == "windows":
                text += " Windows from before the job folded hours and days are then gone for good"
                text += ", and so are those of any job that shares the topic." if job.output.topic else "."
            yield Remark("warning", text)
        elif coming[topic] > present:
            yield Remark("ok", f"`run` will make {topic} keep records {_how_long(coming[topic])}, as the file asks.")
        elif present != default and key != "partials":
            yield Remark(
                "ok",
                f"{topic} keeps its records {_how_long(present)}, as it did: a default applies only to a topic that "
                f"the job creates. To change that, set output.keep.{key}.",
            )


def check_edition(job: Job) -> Iterator[Remark]:
    """For when nothing can be measured."""
    if job.edition < LATEST:
        yield Remark("ok", f"This is an edition {job.edition} job. `ksketch upgrade` gives it {_EDITION_2}.")


def check_costs(job: Job, traffic: Traffic, rate: float | None, around: Surroundings) -> Iterator[Remark]:
    """`rate` takes the place of the traffic's own."""
    doubts, rate = [] if rate else traffic.doubts, rate or traffic.rate
    if not rate or not traffic.record_size:
        if traffic.record_size:
            yield Remark(
                "warning",
                "The sample cannot tell the input's rate: it has too few dated records, or spans too short a time. "
                "To predict the bytes that the job writes, give --rate.",
            )
        yield from check_edition(job)
        return
    groups, read = populations(job, traffic, rate), rate * traffic.record_size
    found, retention = forecast(job, traffic, rate, groups, around.inputs), coming_retention(job, around.configs)
    yield Remark(
        "ok",
        f"At {_number(rate)} records a second ({_a_day(read)} a day, uncompressed) in about "
        f"{_groups(groups)}, one worker writes about "
        f"{_a_day(found.total)} a day, which is {_share(found.total, read)} of the input:",
    )
    yield from _table(job, found, retention)
    for doubt in [*doubts, *_doubts(traffic, groups)]:
        yield Remark("warning", f"{doubt}, and the prediction is rough.")
    if found.total > read:
        yield Remark("warning", f"The job writes more than it reads. {_to_write_less(job, found)}")
    yield from _check_kept(job, found, retention, read, around)
    if job.edition < LATEST:
        upgraded = forecast(job.with_latest_output(), traffic, rate, groups, around.inputs).total
        yield Remark(
            "ok",
            f"This is an edition {job.edition} job. After `ksketch upgrade` it would write about {_a_day(upgraded)} a "
            f"day ({_share(upgraded, read)} of the input), with {_EDITION_2}.",
        )


def _groups(groups: dict[str, Population]) -> str:
    count = _number(sum(each.groups for each in groups.values()))
    text = "1 group" if count == "1" else f"{count} groups"
    return text if len(groups) == 1 else f"{text} over all {len(groups)} summaries"


def _doubts(traffic: Traffic, groups: dict[str, Population]) -> Iterator[str]:
    if len(traffic.records) < _FEW_RECORDS:
        yield f"The sample has only {len(traffic.records):,} records"
    for name, population in groups.items():
        if not population.records:
            yield f"{name} counts none of the records sampled, so it is left out"
        elif population.seen_once > _MOSTLY_UNSEEN:
            yield f"{name}: most groups are in the sample only once, so it cannot tell how many there are"


def _table(job: Job, found: Forecast, retention: dict[str, int]) -> Iterator[Remark]:
    rows = [("Topic", "A day", "Kept")]
    for topic in sorted(filter(found.written.get, job.own_topics), key=lambda topic: -found.written[topic]):
        if not (lasting := _lasting(job, found, topic)):
            kept = "only what is open"
        elif retention[topic] == FOREVER:
            kept = f"{_bytes(lasting * _YEAR / 1000)} more each year"
        else:
            kept = f"{_bytes(lasting * retention[topic] / 1000)} ({format_retention(retention[topic])})"
        rows.append((topic, _a_day(found.written[topic]), kept))
    width = max(len(topic) for topic, _, _ in rows)
    return (Remark("row", f"{topic:{width}}  {written:>9}  {kept}") for topic, written, kept in rows)


def _lasting(job: Job, found: Forecast, topic: str) -> float:
    """The bytes a second that stay until retention deletes them."""
    return found.written[topic] if topic in (job.partials_topic, job.live_topic) else found.finals[topic]


def _to_write_less(job: Job, found: Forecast) -> str:
    """The cure for the largest part."""
    if found.fixed > found.total / 2:
        return "Most of it is the cost of committing. Raise output.every, or lower output.partitions in a new job."
    largest = max(found.written, key=found.written.__getitem__)
    metrics = [metric for summary in job.summaries.values() for metric in summary.metrics.values()]
    cures = ["group by fewer values"]
    if any(metric.takes == Takes.RECORDS for metric in metrics) and largest != job.live_topic:
        cures.insert(0, "give samples a smaller `size` or only some `fields`")
    if largest in (job.partials_topic, job.live_topic):
        cures.insert(0, "raise output.every")
    elif found.finals[largest] > found.written[largest] / 2:
        cures.insert(0, "use longer windows or hops")
    elif largest == job.summary_topic and job.edition < LATEST and not job.output.drafts:
        cures.insert(0, "run `ksketch upgrade`")
    elif largest == job.summary_topic:
        cures.insert(0, "raise output.drafts")
    return f"The largest part goes to {largest}. To write less, {', or '.join(cures)}."


def _check_kept(
    job: Job, found: Forecast, retention: dict[str, int], read: float, around: Surroundings
) -> Iterator[Remark]:
    """Holds what is kept after a year against what the input keeps."""
    known = [retention_of(around.configs[topic]) for topic in around.inputs if topic in around.configs]
    input_kept = read * min(max(known, default=_KAFKA_RETENTION), _YEAR) / 1000
    kept = {topic: _lasting(job, found, topic) * min(retention[topic], _YEAR) / 1000 for topic in keep_options(job)}
    if sum(kept.values()) > input_kept:
        largest = max(kept, key=kept.__getitem__)
        key = keep_options(job)[largest]
        cure = f"Set output.keep.{key} to a shorter time"
        if key == "windows" and not job.output.keep.folds:
            cure += ", and output.keep.1h and output.keep.1d to keep hours and days for longer"
        yield Remark(
            "warning",
            f"Within a year the job keeps {_bytes(sum(kept.values()))}, more than the {_bytes(input_kept)} that the "
            f"input {'keeps' if known else 'would keep in 7 days'}. The largest part is {largest}. {cure}.",
        )


def _how_long(retention: int) -> str:
    return "for ever" if retention == FOREVER else f"for {format_retention(retention)}"


def _rounded(value: float) -> float:
    """To two digits: the prediction is no better than that."""
    return float(f"{value:.2g}")


def _number(value: float) -> str:
    return f"{_rounded(value):,.0f}" if value >= 10 else f"{value:.2g}"


def _share(part: float, whole: float) -> str:
    return f"{_number(100 * part / whole)}%"


def _bytes(value: float) -> str:
    return decimal(round(_rounded(value))).replace(".0 ", " ")


def _a_day(per_second: float) -> str:
    return _bytes(per_second * DAY_SECONDS)
