"""Finds what in a job file would stop a worker, or would have no effect on the topics that exist."""

from collections.abc import Iterator
from contextlib import closing

from ksketch.job import Job
from ksketch.kafka.admin import Admin
from ksketch.kafka.connection import Connection
from ksketch.kafka.merge_driver import MergeDriver
from ksketch.kafka.sketch_driver import SketchDriver
from ksketch.kafka.topics import Topics
from ksketch.kafka.transactions import transactional_writer
from ksketch.stages.outputs import Layout


def build_every_client(connection: Connection, job: Job, layout: Layout) -> None:
    """Raises what a worker would for its settings. No client joins a group, starts a transaction or writes."""
    topics, clock = Topics(job, layout, inputs={}), connection.clock
    with (
        closing(SketchDriver(topics, connection, clock, until_end=False)) as sketch,
        closing(MergeDriver(topics, connection, clock)) as merge,
    ):
        for driver in (sketch, merge):
            connection.member(driver.role, driver.group, lambda _: None).close()
            transactional_writer(connection, driver.producer_settings(), lambda *_: None)
    connection.writer()


def edits_without_effect(admin: Admin, job: Job) -> Iterator[str]:
    """The number of partitions and of replicas applies only when a topic is created."""
    output = job.output
    if job.states("output", "partitions"):
        count = admin.partition_counts([job.partials_topic]).get(job.partials_topic, output.partitions)
        if count != output.partitions:
            yield (
                f"output.partitions is {output.partitions}, but {job.partials_topic} has {count}, and the job goes on "
                f"with {count}. Set it back, or stop all workers and run `ksketch reset --keep-summaries`, which "
                f"remakes the partials and state topics with {output.partitions}. Do not add partitions by hand."
            )
    if output.replication is not None:
        replicas = admin.replica_counts(job.own_topics)
        if others := [f"{topic} has {count}" for topic, count in replicas.items() if count != output.replication]:
            yield (
                f"output.replication is {output.replication}, but it applies only to new topics: {', '.join(others)}. "
                "Set it back, or change the replicas with kafka-reassign-partitions, for which no worker need stop."
            )
