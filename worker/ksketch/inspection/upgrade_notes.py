"""What an upgrade changes, in words. Only what differs for this job is mentioned."""

import difflib
import re
from collections.abc import Iterator
from itertools import islice

from ksketch.core.options import format_duration
from ksketch.job import Job
from ksketch.job.output import FOREVER, format_retention
from ksketch.job.upgrade import Upgrade
from ksketch.kafka.connection import Connection


def changed_lines(upgrade: Upgrade) -> Iterator[str]:
    """Each with its number and a + or -. No other lines are shown, since they may hold passwords."""
    before, after = (re.split(r"\r\n|\r|\n", text) for text in (upgrade.old_text, upgrade.new_text))
    number = 0
    for line in islice(difflib.unified_diff(before, after, n=0), 2, None):
        if hunk := re.match(r"@@ \S+ \+(\d+)", line):
            number = int(hunk[1])
        else:
            shown = _without_secrets(upgrade.old, line[1:])
            yield f"{number:4} + {shown}" if line[0] == "+" else f"     - {shown}"
            number += line[0] == "+"


def notes(upgrade: Upgrade, job_file: str) -> dict[str, list[str]]:
    """Sentences, by heading."""
    sections = {
        "Kept as it was": [*_pinned(upgrade), *_history(upgrade.new)],
        "For subscribers": list(_for_subscribers(upgrade.old, upgrade.new)),
        "For workers": list(_for_workers(upgrade.old, upgrade.new)),
        "New topics": list(_new_topics(upgrade.old, upgrade.new)),
        "Next": list(_next_steps(upgrade.old, upgrade.new, job_file)),
    }
    return {heading: sentences for heading, sentences in sections.items() if sentences}


def _without_secrets(job: Job, line: str) -> str:
    of_receivers = [secret for each in job.receivers.values() for secret in (each.url, *each.headers.values())]
    for value in [*(job.input.registry or {}).values(), *(secret.get_secret_value() for secret in of_receivers)]:
        line = line.replace(str(value), "***") if value else line
    return Connection.of(job).redact(line)


def _pinned(upgrade: Upgrade) -> Iterator[str]:
    names: dict[tuple[str, str, str], list[str]] = {}
    for pin in upgrade.pins:
        names.setdefault((pin.option, str(pin.value), str(pin.new_default)), []).append(f"{pin.summary}.{pin.metric}")
    for (option, value, new_default), metrics in names.items():
        yield (
            f"`{option}: {value}` is written out for {', '.join(metrics)}, to merge with the stored sketches. "
            f"To get the new default, {new_default}, add a metric with a new name and no `{option}`."
        )
    if upgrade.new.states("input", "logical_types") and not upgrade.old.states("input", "logical_types"):
        yield (
            "`logical_types: false` is written out, so that dates and times keep their spelling. "
            "docs/schemas.md says what changes without it."
        )


def _history(job: Job) -> Iterator[str]:
    if job.states("output", "keep", "windows"):
        return
    yield (
        f"No retention is put on {job.summary_topic}: a default applies only to a topic that the job creates. "
        "To let its windows expire, write `keep: {windows: 7d}` under `output`. Windows from before the job "
        "folded hours and days are in no other topic, so a retention deletes them for good."
    )


def _for_subscribers(old: Job, new: Job) -> Iterator[str]:
    before, after = old.output, new.output
    if after.drafts and after.drafts != before.drafts:
        yield (
            f"{new.summary_topic} gets finals and late parts as before. An open window gets a draft there only "
            f"every {format_duration(after.drafts)}, and none if it closes that soon."
        )
    if after.live and not before.live:
        yield (
            f"Frequent drafts move to {new.live_topic}, without sketches or samples. `watch`, `ui` and "
            "`subscribe(..., live=True)` read them there. Point other readers of drafts at that topic."
        )
    if after.compact and not before.compact:
        yield "Records are compact. A program that merges their sketches needs this version of ksketch."
    if after.compression != before.compression and not new.kafka.keys() & {"compression.type", "compression.codec"}:
        yield f"Records are compressed with {after.compression}. Check that each subscriber's Kafka client has it."
    if after.group_labels and not before.group_labels:
        yield (
            "/metrics of `ksketch ui` has new series, with a label for each group field. To keep the old ones, scrape "
            "/metrics/v1: see docs/prometheus.md."
        )


def _for_workers(old: Job, new: Job) -> Iterator[str]:
    if old.input.create_topics and not new.input.create_topics:
        yield "A missing input topic is an error. `ksketch send` still creates it."
    if new.limits.events < old.limits.events:
        yield f"A record with more than {new.limits.events:,} events is a dead letter. `limits.events` sets that."
    if new.input.require_readable and not old.input.require_readable:
        yield "A new job, or one that was reset, stops if it can read none of its first records."
    if new.input.require_same and not old.input.require_same:
        yield "An edit of input.topics must be stated in input.was, so that two jobs with one name never add up."


def _new_topics(old: Job, new: Job) -> Iterator[str]:
    purposes = {
        new.live_topic: "drafts, for minutes",
        new.index_topic: "where readers find each window",
        new.all_time_topic: "all-time summaries, which outlive any retention",
    }
    for fold, kept in new.output.keep.folds.items():
        how_long = "for ever" if kept == FOREVER else f"for {format_retention(kept)}"
        purposes[new.fold_topic(fold)] = f"summaries folded into windows of {fold}, kept {how_long}"
    added = [topic for topic in new.own_topics if topic not in old.own_topics]
    yield from (f"{topic}: {purposes[topic]}." for topic in added)
    if added:
        yield (
            "Workers create them, and need Create, Read and Write on them. Readers need Read. ACLs on the prefix "
            f"{new.name}- cover them already: see docs/security.md."
        )


def _next_steps(old: Job, new: Job, job_file: str) -> Iterator[str]:
    yield f"Run `ksketch check {job_file}`. It shows what the job will write and keep."
    yield "Upgrade ksketch in the job's subscribers."
    yield "If workers of the first release still run, stop all of them. This version does not start beside them."
    if matched := [topic for topic in new.own_topics if old.reads(topic)]:
        yield (
            f"Stop every worker that has the old file before you start one with the new. The input pattern matches "
            f"{matched[0]}, so they would read it as input."
        )
    else:
        yield "Restart the workers with the new file, together or one at a time."
