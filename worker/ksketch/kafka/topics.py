"""A job's topics: creates those that are missing, checks those that are there, and notices changes."""

import logging
from dataclasses import dataclass, field

from ksketch.core.options import DAY
from ksketch.errors import ClusterError, StateError
from ksketch.job import Job
from ksketch.job.summary import stored_summary
from ksketch.kafka.cluster import Cluster, TopicSettings
from ksketch.kafka.failures import lost_topic
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.kafka.state_reader import last_checkpoint
from ksketch.stages.outputs import Layout

DEFAULT_RECORD_SIZE = 1_000_000
NEW_INPUT_PARTITIONS = 6
_REFRESH_TIMEOUT = 2.0

log = logging.getLogger("ksketch.kafka")


@dataclass
class Topics:
    """What the stages know of the cluster. One thread refreshes it, by replacing whole values."""

    job: Job
    layout: Layout
    inputs: dict[str, int]
    identities: dict[str, str] = field(default_factory=dict)
    _missing_before: set[str] = field(default_factory=set)

    def require_same(self, identities: dict[str, str]) -> None:
        """Holds the internal topics against what an earlier look found."""
        for topic, earlier in identities.items():
            earlier_count, _, earlier_id = earlier.partition(":")
            count, _, topic_id = self.identities.get(topic, earlier).partition(":")
            if topic_id and earlier_id and topic_id != earlier_id:
                raise lost_topic(topic, "was deleted and created again")
            if count != earlier_count:
                raise lost_topic(topic, "has had its number of partitions changed")

    def refresh(self, cluster: Cluster) -> None:
        job = self.job
        inputs = cluster.input_topics(_REFRESH_TIMEOUT)
        counts = cluster.partition_counts(job.own_topics, _REFRESH_TIMEOUT)
        missing = {*job.own_topics, *job.input.named_topics} - counts.keys() - inputs.keys()
        # A broker that is catching up may deny a topic once.
        for topic in sorted(missing & self._missing_before):
            if topic in (job.partials_topic, job.state_topic):
                raise lost_topic(topic, "was deleted")
            raise ClusterError(f"The topic {topic!r} was deleted. Start the worker again to create it anew.")
        self._missing_before = missing
        if not missing:
            self.inputs = inputs
            if self.identities:
                self.require_same(_identities(cluster, counts, _REFRESH_TIMEOUT))


def prepare_topics(cluster: Cluster) -> Topics:
    """Makes the cluster ready for the job, or says what stands in the way."""
    job = cluster.job
    create_input_topics(cluster)
    missing = check_history(cluster)
    if missing:
        cluster.create({topic: settings for topic, settings in _wanted(cluster).items() if topic in missing})
        log.info("Created %s", ", ".join(missing))
    return inspect_topics(cluster, resumed=job.state_topic not in missing)


def create_input_topics(cluster: Cluster) -> None:
    named = cluster.job.input.named_topics
    if missing := [topic for topic in named if topic not in cluster.partition_counts([topic])]:
        cluster.create(dict.fromkeys(missing, TopicSettings(NEW_INPUT_PARTITIONS, {})))
        log.warning("Created the input topic %s, which did not exist", ", ".join(missing))


def check_history(cluster: Cluster) -> list[str]:
    """The job's topics that are missing. Raises if the job has run, and has lost one that it cannot do without."""
    job = cluster.job
    present = cluster.partition_counts(job.own_topics)
    missing = [topic for topic in job.own_topics if topic not in present]
    if job.partials_topic in missing or job.state_topic in missing:
        with Offsets(job) as offsets:
            committed = offsets.committed(all_partitions(cluster.input_topics()), timeout=30)
        if any(bookmark for _, bookmark in committed.values()):
            # Asked again because a worker that started at the same time may have made them since.
            for topic in (job.state_topic, job.partials_topic):
                if not cluster.partition_counts([topic]):
                    raise lost_topic(topic, "was deleted")
    return missing


def inspect_topics(cluster: Cluster, resumed: bool = True) -> Topics:
    """Checks a job's existing topics, and that the job file can merge with the state in them."""
    job = cluster.job
    counts = cluster.partition_counts(job.own_topics)
    configs = cluster.configs(job.own_topics)
    if counts[job.state_topic] != counts[job.partials_topic]:
        raise StateError(
            f"The topics {job.partials_topic!r} and {job.state_topic!r} need the same number of partitions, but "
            f"have {counts[job.partials_topic]} and {counts[job.state_topic]}. Run `ksketch reset` on the job file."
        )
    for topic, needed in ((job.state_topic, "compact"), (job.partials_topic, "delete")):
        policy = configs.get(topic, {}).get("cleanup.policy", needed)
        if policy != needed:
            raise ClusterError(f"The topic {topic!r} has cleanup.policy={policy}. Set cleanup.policy={needed}.")
    if "compact" not in configs.get(job.summary_topic, {}).get("cleanup.policy", "compact"):
        log.warning("The topic %s is not compacted, so it keeps every revision of a summary", job.summary_topic)
    topics = Topics(
        job,
        layout_for(job, counts[job.partials_topic], configs),
        cluster.input_topics(),
        _identities(cluster, counts, 10),
    )
    if resumed and (checkpoint := last_checkpoint(job)):
        topics.require_same(checkpoint.identities)
        for name in checkpoint.definitions.keys() & job.summaries.keys():
            job.summaries[name].succeeding(name, stored_summary(name, checkpoint.definitions[name]))
    return topics


def builtin_topics(cluster: Cluster) -> Topics:
    """For librdkafka's built-in cluster, which has no admin calls and makes a topic when first asked about it."""
    job = cluster.job
    asker = Cluster(job.model_copy(update={"kafka": {**job.kafka, "allow.auto.create.topics": True}}))
    counts = asker.partition_counts([*job.input.named_topics, *job.own_topics])
    return Topics(job, layout_for(job, counts[job.partials_topic], {}), cluster.input_topics())


def layout_for(job: Job, partitions: int, configs: dict[str, dict[str, str]]) -> Layout:
    def room(topic: str) -> int:
        assumed = job.kafka.get("message.max.bytes", DEFAULT_RECORD_SIZE)
        limit = min(int(configs.get(topic, {}).get("max.message.bytes", assumed)), 2**26)
        # The limit is on a batch: leave room for its header, and for compression that makes it larger.
        return limit - limit // 100 - 512

    partials, state = (min(room(topic), DEFAULT_RECORD_SIZE) for topic in (job.partials_topic, job.state_topic))
    return Layout(partitions, partials, state, room(job.summary_topic), room(job.dead_letter_topic))


def _wanted(cluster: Cluster) -> dict[str, TopicSettings]:
    job, partitions = cluster.job, cluster.job.output.partitions
    # Only closed segments are compacted, and a restore reads all that is not.
    compacted = {"cleanup.policy": "compact", "segment.ms": "600000", "segment.bytes": str(64 * 2**20)}
    limits = [int(config.get("max.message.bytes", 0)) for config in cluster.configs(cluster.input_topics()).values()]
    # A dead letter is an input record plus headers.
    roomier = {"max.message.bytes": str(min(max(limits), 2**26) * 17 // 16 + 4096)} if any(limits) else {}
    return {
        job.summary_topic: TopicSettings(partitions, compacted),
        job.state_topic: TopicSettings(partitions, compacted),
        job.partials_topic: TopicSettings(partitions, {"cleanup.policy": "delete", "retention.ms": str(7 * DAY)}),
        job.dead_letter_topic: TopicSettings(1, {"cleanup.policy": "delete", **roomier}),
    }


def _identities(cluster: Cluster, counts: dict[str, int], timeout: float) -> dict[str, str]:
    internal = [cluster.job.partials_topic, cluster.job.state_topic]
    ids = cluster.topic_ids(internal, timeout)
    return {topic: f"{counts[topic]}:{ids.get(topic, '')}" for topic in internal}
