"""The settings of a job's own topics, and the retention that its job file asks for."""

import logging
from collections.abc import Iterable

from ksketch.core.options import MILLISECONDS
from ksketch.job import Job
from ksketch.job.output import FOREVER, format_retention
from ksketch.kafka.admin import Admin, TopicSettings
from ksketch.kafka.topic_fallbacks import MARK

Config = dict[str, str]

_MINUTE, _HOUR = MILLISECONDS["m"], MILLISECONDS["h"]
LIVE_RETENTION = 10 * _MINUTE
# Only closed segments are compacted or deleted, and a restore reads all that is not.
_SEGMENT_TIME, _SEGMENT_BYTES = 10 * _MINUTE, 64 * 2**20
# Compaction joins segments up to their size limit, and a segment expires only with its newest record.
_SMALLEST_SEGMENT_BYTES = 2**20
_SEGMENTS_PER_RETENTION = 8

log = logging.getLogger("ksketch.kafka")


def wanted_topics(job: Job, inputs: Iterable[Config] = ()) -> dict[str, TopicSettings]:
    """`inputs` are the settings of the input topics."""
    partitions, configs = job.output.partitions, _kept_topics(job)
    topics = {topic: TopicSettings(partitions, config) for topic, (_, config) in configs.items()}
    topics[job.state_topic] = TopicSettings(partitions, compacted(FOREVER))
    topics[job.dead_letter_topic] = TopicSettings(1, {"cleanup.policy": "delete", **_room_for_dead_letters(inputs)})
    if job.all_time_topic:
        topics[job.all_time_topic] = TopicSettings(partitions, compacted(FOREVER))
    if job.live_topic:
        # One partition, because drafts compress best together.
        topics[job.live_topic] = TopicSettings(1, expiring(min(LIVE_RETENTION, job.output.keep.windows)))
    if job.index_topic:
        topics[job.index_topic] = TopicSettings(1, compacted(FOREVER))
    return topics


def apply_stated_retention(admin: Admin, job: Job) -> None:
    """A default applies only to a topic that the job creates. History is deleted only when the file says so."""
    stated = {topic: each for topic, each in _kept_topics(job).items() if job.states("output", "keep", each[0])}
    present = admin.configs(stated)
    for topic, (key, config) in stated.items():
        wanted = retention_of(config)
        if topic not in present:
            log.warning("Could not apply output.keep.%s to %s: that needs the ACL DescribeConfigs", key, topic)
            continue
        if retention_of(present[topic]) == wanted:
            continue
        if problem := admin.set_config(topic, config):
            settings = ", ".join(f"{name}={value}" for name, value in config.items())
            log.warning("Could not apply output.keep.%s to %s: %s. Set %s on it", key, topic, problem, settings)
        else:
            log.info("The topic %s now keeps its records for: %s", topic, format_retention(wanted))


def coming_retention(job: Job, present: dict[str, Config]) -> dict[str, int]:
    """How long each of the job's topics keeps records once a worker has started. `present` has those that exist."""
    stated = {topic for topic, (key, _) in _kept_topics(job).items() if job.states("output", "keep", key)}
    return {
        topic: retention_of(settings.config if topic in stated else present.get(topic, settings.config))
        for topic, settings in wanted_topics(job).items()
    }


def keep_options(job: Job) -> dict[str, str]:
    """For each topic that `output.keep` governs, its key there."""
    return {topic: key for topic, (key, _) in _kept_topics(job).items()}


def has_our_settings(config: Config) -> bool:
    """Whether a topic is set up as ksketch creates them, or as it does where a policy refuses that."""
    made = (compacted if "compact" in config.get("cleanup.policy", "") else expiring)(retention_of(config))
    return made.items() <= config.items() or MARK.items() <= config.items()


def retention_of(config: Config) -> int:
    """How long a topic with these settings keeps a record that nothing replaces."""
    milliseconds = int(config.get("retention.ms", -1))
    return milliseconds if milliseconds > 0 and "delete" in config.get("cleanup.policy", "") else FOREVER


def _kept_topics(job: Job) -> dict[str, tuple[str, Config]]:
    """The topics that `output.keep` governs, each with its key there."""
    keep = job.output.keep
    partials = expiring(keep.partials)
    if not job.states("output", "keep", "partials"):
        del partials["segment.ms"]
    topics = {job.summary_topic: ("windows", compacted(keep.windows)), job.partials_topic: ("partials", partials)}
    return topics | {job.fold_topic(fold): (fold, compacted(retention)) for fold, retention in keep.folds.items()}


def compacted(retention: int) -> Config:
    config = {
        "cleanup.policy": "compact",
        "segment.ms": str(min(_SEGMENT_TIME, retention // _SEGMENTS_PER_RETENTION)),
        "segment.bytes": str(_SEGMENT_BYTES if retention > _HOUR else _SMALLEST_SEGMENT_BYTES),
    }
    if retention != FOREVER:
        config |= {"cleanup.policy": "compact,delete", "retention.ms": str(retention)}
    return config


def expiring(retention: int) -> Config:
    return {
        "cleanup.policy": "delete",
        "retention.ms": "-1" if retention == FOREVER else str(retention),
        "segment.ms": str(min(24 * _HOUR, retention // _SEGMENTS_PER_RETENTION)),
    }


def _room_for_dead_letters(inputs: Iterable[Config]) -> Config:
    """A dead letter is an input record plus headers."""
    largest = max((int(config.get("max.message.bytes", 0)) for config in inputs), default=0)
    return {"max.message.bytes": str(min(largest, 2**26) * 17 // 16 + 4096)} if largest else {}
