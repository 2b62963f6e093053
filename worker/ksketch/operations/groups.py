"""Asks about a job's consumer groups."""

from confluent_kafka import KafkaError, KafkaException

from ksketch.job import Job
from ksketch.kafka.admin import TIMEOUT, Admin


def count_members(admin: Admin, job: Job) -> dict[str, int]:
    """Of the sketch stage's group, then the merge stage's."""
    groups = [job.name, job.merge_group]
    futures = admin.client.describe_consumer_groups(groups, request_timeout=3 * TIMEOUT)
    counts = dict.fromkeys(groups, 0)
    for group in groups:
        try:
            counts[group] = len(futures[group].result().members)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.GROUP_ID_NOT_FOUND:
                raise
    return counts
