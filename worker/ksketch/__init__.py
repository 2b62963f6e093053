"""Live summaries of Kafka topics, exactly once and with error bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ksketch.errors import (
    AccessError,
    ClusterError,
    InputError,
    JobFileError,
    KsketchError,
    MachineError,
    StateError,
    UsageError,
)

if TYPE_CHECKING:
    from ksketch.job import load_job
    from ksketch.runner.worker import Worker
    from ksketch.subscriber.question import query
    from ksketch.subscriber.records import SummaryRecord
    from ksketch.subscriber.rollup import combine
    from ksketch.subscriber.subscription import subscribe

__all__ = [
    "AccessError",
    "ClusterError",
    "InputError",
    "JobFileError",
    "KsketchError",
    "MachineError",
    "StateError",
    "SummaryRecord",
    "UsageError",
    "Worker",
    "combine",
    "load_job",
    "query",
    "subscribe",
]

# Imported on first use, so that the command starts quickly.
_HOMES = {
    "SummaryRecord": "subscriber.records",
    "Worker": "runner.worker",
    "combine": "subscriber.rollup",
    "load_job": "job",
    "query": "subscriber.question",
    "subscribe": "subscriber.subscription",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ksketch' has no attribute {name!r}")
    return getattr(import_module(f"ksketch.{_HOMES[name]}"), name)
