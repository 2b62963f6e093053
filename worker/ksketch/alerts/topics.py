"""The two topics of `ksketch alert`. Workers know nothing of them."""

import logging

from ksketch.core.options import DAY
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.job.output import FOREVER
from ksketch.kafka.admin import Admin, TopicSettings
from ksketch.kafka.ownership import foreign_topics
from ksketch.kafka.topic_settings import compacted, expiring

_EVENTS_KEPT = 90 * DAY

log = logging.getLogger("ksketch")


def check_topics(admin: Admin, job: Job) -> list[str]:
    """Those that are missing. Raises if one that exists cannot be used."""
    present = list(admin.partition_counts(job.alert_topics))
    for topic in foreign_topics(admin, job, present):
        raise ClusterError(
            f"Alerts would be written to the topic {topic!r}, which holds records that are not the job's. "
            "Rename the job, or remove that topic."
        )
    state = job.alert_state_topic
    if state in present and (policy := admin.configs([state]).get(state, {}).get("cleanup.policy")) not in (
        None,
        "compact",
    ):
        raise ClusterError(f"The topic {state!r} has cleanup.policy={policy}. Set cleanup.policy=compact.")
    return [topic for topic in job.alert_topics if topic not in present]


def prepare_topics(admin: Admin, job: Job) -> None:
    configs = {job.alert_topic: expiring(_EVENTS_KEPT), job.alert_state_topic: compacted(FOREVER)}
    if missing := check_topics(admin, job):
        admin.create({topic: TopicSettings(1, configs[topic]) for topic in missing}, job.output.replication)
        log.info("Created %s", ", ".join(missing))
