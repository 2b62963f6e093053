"""Asks about a job's consumer groups."""

from ksketch.job import Job
from ksketch.kafka.admin import Admin


def count_members(admin: Admin, job: Job) -> dict[str, int]:
    """Of the sketch stage's group, then the merge stage's."""
    return {group: len(members) for group, members in admin.client_ids([job.name, job.merge_group]).items()}
