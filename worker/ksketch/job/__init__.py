"""The job file: its model and how it is read."""

from ksketch.job.loader import load_job, parse_job
from ksketch.job.model import Job
from ksketch.job.summary import Summary

__all__ = ["Job", "Summary", "load_job", "parse_job"]
