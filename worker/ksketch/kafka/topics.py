"""A job's topics: creates those that are missing, checks those that are there, and notices changes."""

import logging
from dataclasses import dataclass, field, replace

from ksketch.core.options import did_you_mean
from ksketch.errors import ClusterError
from ksketch.job import Job
from ksketch.job.output import FOREVER, format_retention
from ksketch.job.summary import stored_summary
from ksketch.kafka.admin import TIMEOUT, Admin, TopicSettings
from ksketch.kafka.failures import lost_topic
from ksketch.kafka.input_identity import check_inputs
from ksketch.kafka.offsets import Offsets, all_partitions
from ksketch.kafka.ownership import require_not_foreign
from ksketch.kafka.partials_reader import read_sent
from ksketch.kafka.topic_settings import apply_stated_retention, coming_retention, retention_of, wanted_topics
from ksketch.stages.outputs import Layout

DEFAULT_RECORD_SIZE = 1_000_000
NEW_INPUT_PARTITIONS = 6
_REFRESH_TIMEOUT = 2.0
_SMALLEST_RECORD_SIZE = 20_000
_KAFKAS_RETENTION = {"cleanup.policy": "delete", "retention.ms": "604800000"}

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

    def lower_record_size(self, topic: str) -> None:
        """For a topic that refused a record: its limit could not be read, or was lowered since."""
        job = self.job
        name = {
            job.partials_topic: "partials_size",
            job.state_topic: "state_size",
            job.summary_topic: "summary_size",
            job.dead_letter_topic: "dead_letter_size",
        }.get(topic, "further_size")
        size = getattr(self.layout, name) // 2
        if size < _SMALLEST_RECORD_SIZE:
            raise ClusterError(
                f"The topic {topic!r} refuses records of {2 * size:,} bytes. Raise its max.message.bytes."
            )
        log.warning("The topic %s refused a record as too large. Keeping records under %d bytes", topic, size)
        self.layout = replace(self.layout, **{name: size})

    def refresh(self, admin: Admin) -> None:
        job = self.job
        inputs = admin.input_topics(job, _REFRESH_TIMEOUT)
        counts = admin.partition_counts(job.own_topics, _REFRESH_TIMEOUT)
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
                self.require_same(identities_of(admin, job, counts, _REFRESH_TIMEOUT))


def prepare_topics(admin: Admin, job: Job) -> Topics:
    """Makes the cluster ready for the job, or says what stands in the way."""
    if job.input.create_topics:
        create_input_topics(admin, job.input.named_topics, job.output.replication)
    else:
        require_topics(admin, job.input.named_topics)
    missing = check_history(admin, job)
    require_not_foreign(admin, job, [topic for topic in job.own_topics if topic not in missing])
    create_own_topics(admin, job, missing)
    # First, so that a job file that is refused changes no retention.
    topics = inspect_topics(admin, job, resumed=job.state_topic not in missing)
    apply_stated_retention(admin, job)
    return topics


def create_own_topics(admin: Admin, job: Job, missing: list[str]) -> None:
    if missing:
        wanted = wanted_topics(job, admin.configs(admin.input_topics(job)).values())
        admin.create({topic: wanted[topic] for topic in missing}, job.output.replication)
        log.info("Created %s", ", ".join(missing))


def require_topics(admin: Admin, named: list[str]) -> None:
    for topic in named:
        if not admin.partition_counts([topic]):
            hint = did_you_mean(topic, admin.client.list_topics(timeout=TIMEOUT).topics)
            raise ClusterError(
                f"The input topic {topic!r} does not exist.{hint} Correct input.topics, create the topic, "
                "or set input.create_topics to true."
            )


def create_input_topics(admin: Admin, named: list[str], replication: int | None) -> None:
    if missing := [topic for topic in named if topic not in admin.partition_counts([topic])]:
        admin.create(dict.fromkeys(missing, TopicSettings(NEW_INPUT_PARTITIONS, {})), replication)
        log.warning("Created the input topic %s, which did not exist", ", ".join(missing))


def check_history(admin: Admin, job: Job) -> list[str]:
    """The job's topics that are missing. Raises if the job has run, and has lost one that it cannot do without."""
    present = admin.partition_counts(job.own_topics)
    missing = [topic for topic in job.own_topics if topic not in present]
    if job.partials_topic in missing or job.state_topic in missing:
        with Offsets(admin.connection) as offsets:
            committed = offsets.committed(all_partitions(admin.input_topics(job)), timeout=30)
        if any(bookmark for _, bookmark in committed.values()):
            # Asked again because a worker that started at the same time may have made them since.
            for topic in (job.state_topic, job.partials_topic):
                if not admin.partition_counts([topic]):
                    raise lost_topic(topic, "was deleted")
    return missing


def inspect_topics(admin: Admin, job: Job, resumed: bool = True) -> Topics:
    """Checks a job's existing topics, and that the job file can merge with the state in them."""
    counts = admin.partition_counts(job.own_topics)
    configs = admin.configs(counts)
    if counts[job.state_topic] != counts[job.partials_topic]:
        sizes = f"{counts[job.partials_topic]} partitions, but {job.state_topic!r} has {counts[job.state_topic]}"
        raise lost_topic(job.partials_topic, f"has {sizes}")
    for topic, needed in ((job.state_topic, "compact"), (job.partials_topic, "delete")):
        policy = configs.get(topic, {}).get("cleanup.policy", needed)
        if policy != needed:
            raise ClusterError(f"The topic {topic!r} has cleanup.policy={policy}. Set cleanup.policy={needed}.")
    if "compact" not in configs.get(job.summary_topic, {}).get("cleanup.policy", "compact"):
        log.warning("The topic %s is not compacted, so it keeps every revision of a summary", job.summary_topic)
    elif job.output.keep.windows == FOREVER != (kept := coming_retention(job, configs)[job.summary_topic]):
        log.warning(
            "The topic %s deletes summaries after %s: see output.keep", job.summary_topic, format_retention(kept)
        )
    topics = Topics(
        job,
        layout_for(job, counts[job.partials_topic], configs),
        admin.input_topics(job),
        identities_of(admin, job, counts, 10),
    )
    if resumed:
        sent = read_sent(admin.connection, job, wait=False)
        topics.require_same(sent.identities)
        for name in sent.definitions.keys() & job.summaries.keys():
            job.summaries[name].succeeding(name, stored_summary(name, sent.definitions[name]))
        check_inputs(job, sent)
    return topics


def builtin_topics(admin: Admin, job: Job) -> Topics:
    """For librdkafka's built-in cluster, which has no admin calls and makes a topic when first asked about it."""
    asker = Admin(replace(admin.connection, settings={**job.kafka, "allow.auto.create.topics": True}))
    counts = asker.partition_counts([*job.input.named_topics, *job.own_topics])
    return Topics(job, layout_for(job, counts[job.partials_topic], {}), admin.input_topics(job))


def layout_for(job: Job, partitions: int, configs: dict[str, dict[str, str]]) -> Layout:
    def room(topic: str) -> int:
        assumed = job.kafka.get("message.max.bytes", DEFAULT_RECORD_SIZE)
        limit = min(int(configs.get(topic, {}).get("max.message.bytes", assumed)), 2**26)
        # The limit is on a batch: leave room for its header, and for compression that makes it larger.
        return limit - limit // 100 - 512

    partials, state = (min(room(topic), DEFAULT_RECORD_SIZE) for topic in (job.partials_topic, job.state_topic))
    further = [*map(job.fold_topic, job.output.keep.folds), job.live_topic, job.all_time_topic]
    return Layout(
        partitions,
        partials,
        state,
        room(job.summary_topic),
        room(job.dead_letter_topic),
        min((room(topic) for topic in further if topic), default=room(job.summary_topic)),
        min(job.output.keep.partials, retention_of(configs.get(job.partials_topic, {}))),
        retention_of(configs.get(job.dead_letter_topic, _KAFKAS_RETENTION)),
    )


def identities_of(admin: Admin, job: Job, counts: dict[str, int], timeout: float) -> dict[str, str]:
    internal = [job.partials_topic, job.state_topic]
    ids = admin.topic_ids(internal, timeout)
    return {topic: f"{counts[topic]}:{ids.get(topic, '')}" for topic in internal}
