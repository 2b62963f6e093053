"""Which of the topics that bear a job's name are the job's.

A name such as `web-live` or `web-index` may well be someone else's, so the job neither writes to such a topic nor
deletes it on the strength of its name alone.
"""

import msgspec

from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.kafka.admin import TIMEOUT, Admin
from ksketch.kafka.sampling import newest_records
from ksketch.kafka.topic_settings import has_our_settings
from ksketch.wire.versions import V1, V2

_NEWEST_OFFSETS = 64


def key_opening(job: Job) -> bytes:
    """How the key of each of the job's summary records starts."""
    return b'{"job":%b,' % msgspec.json.encode(job.name)


def former_topics(admin: Admin, job: Job) -> list[str]:
    """Those that the job made under an earlier job file, and that this one does not name."""
    # Asking for a topic by name fails without an ACL for it. The list just leaves it out.
    listed = admin.client.list_topics(timeout=TIMEOUT).topics
    names = [topic for topic in job.optional_topics if topic in listed and topic not in job.own_topics]
    names = [topic for topic in names if topic not in job.input.named_topics]
    configs, former = admin.configs(names), []
    for topic in names:
        owners = _owners(admin, job, topic)
        if all(owners) if owners else has_our_settings(configs.get(topic, {})):
            former.append(topic)
    return former


def foreign_topics(admin: Admin, job: Job, present: list[str]) -> list[str]:
    """Of those of the job's topics that exist, the ones that hold someone else's records."""
    names = [topic for topic in present if topic in job.optional_topics and topic != job.summary_topic]
    configs = admin.configs(names)
    doubtful = [topic for topic in names if not has_our_settings(configs.get(topic, {}))]
    return [topic for topic in doubtful if not all(_owners(admin, job, topic))]


def require_not_foreign(admin: Admin, job: Job, present: list[str]) -> None:
    if foreign := foreign_topics(admin, job, present):
        raise ClusterError(
            f"The job would write to the topic {foreign[0]!r}, which holds records that are not the job's. Rename the "
            "job, or turn off the option that needs the topic: see `output` in docs/job-file.md."
        )


def _owners(admin: Admin, job: Job, topic: str) -> list[bool]:
    """For each of the newest records, whether the job wrote it."""
    openings = (V1, V2) if topic == job.index_topic_name else (key_opening(job),)
    partitions = admin.partition_counts([topic])
    records = newest_records(admin.connection, partitions, _NEWEST_OFFSETS * sum(partitions.values()))
    return [(record.key() or b"").startswith(openings) for record in records]
