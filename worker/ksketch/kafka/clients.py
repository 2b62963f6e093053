"""Makes Kafka clients from a job's settings."""

import logging
import re
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ksketch.core.options import did_you_mean
from ksketch.errors import JobFileError, KsketchError
from ksketch.job import Job

Client = TypeVar("Client")
Settings = dict[str, Any]
ErrorHandler = Callable[[KafkaError], None]

_UNHEARD = logging.Logger("unheard", logging.CRITICAL + 1)
_COMMON: Settings = {
    "allow.auto.create.topics": False,
    # librdkafka would write to stderr. Its errors reach us through error_cb and exceptions.
    "log_level": 0,
    "logger": _UNHEARD,
    "reconnect.backoff.max.ms": 2000,
    "socket.nagle.disable": True,
    "socket.keepalive.enable": True,
}
FETCH_SETTINGS: Settings = {
    # The default of a second starves a fast reader each time its queue was full.
    "fetch.queue.backoff.ms": 5,
    "fetch.wait.max.ms": 100,
    "queued.max.messages.kbytes": 16_384,
    # Each record that waits also takes about 300 bytes of librdkafka's.
    "queued.min.messages": 30_000,
    "fetch.max.bytes": 32 * 2**20,
}
_READING_FIXED: Settings = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
}
_CLASSIC_GROUP: Settings = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
}
_WRITING: Settings = {
    "compression.type": "lz4",
    "partitioner": "murmur2_random",
    "linger.ms": 20,
    "queue.buffering.max.kbytes": 32_768,
}
_SECRET = re.compile(r"password|secret|jaas|\.pem$|passphrase|oauthbearer\.config|private", re.IGNORECASE)
_WELL_KNOWN = [
    *_COMMON,
    *FETCH_SETTINGS,
    *_CLASSIC_GROUP,
    *_WRITING,
    *"""bootstrap.servers client.id client.rack debug group.protocol group.instance.id max.poll.interval.ms
    message.max.bytes sasl.mechanism sasl.username sasl.password security.protocol ssl.ca.location
    ssl.certificate.location ssl.key.location ssl.key.password transaction.timeout.ms""".split(),  # noqa: SIM905
]


def admin_client(job: Job, on_error: ErrorHandler) -> AdminClient:
    return _make(AdminClient, job, {}, {"error_cb": on_error})


def group_member(job: Job, role: str, group: str, on_error: ErrorHandler) -> Consumer:
    classic = job.kafka.get("group.protocol", "classic") == "classic"
    defaults = {**FETCH_SETTINGS, **(_CLASSIC_GROUP if classic else {}), "topic.metadata.refresh.interval.ms": 5000}
    if role == "merge":
        # Partials are slow to merge and grow when decompressed, so little is fetched ahead.
        defaults |= {"queued.max.messages.kbytes": 2048, "fetch.max.bytes": 4 * 2**20}
    fixed = {**_READING_FIXED, "group.id": group, "error_cb": on_error}
    return _make(Consumer, job, {**defaults, "client.id": f"ksketch-{job.name}-{role}"}, fixed)


def reader(job: Job, overrides: Settings | None = None) -> Consumer:
    """A consumer for `assign`. It joins no group and commits nothing."""
    return _make(Consumer, job, FETCH_SETTINGS, {**_READING_FIXED, "group.id": job.name, **(overrides or {})})


def writer(job: Job, overrides: Settings | None = None) -> Producer:
    return _make(Producer, job, {**_WRITING, "enable.idempotence": True}, overrides or {})


def transaction_timeout(job: Job) -> int:
    """Short by default: a dead worker's open transaction holds up every reader until it times out."""
    setting = str(job.kafka.get("transaction.timeout.ms", 10_000))
    if not setting.isdecimal():
        raise _settings_mistake(job, "transaction.timeout.ms must be a number of milliseconds")
    return int(setting)


def is_secret(setting: str) -> bool:
    return _SECRET.search(setting) is not None


def redact(job: Job, text: str) -> str:
    for key, value in job.kafka.items():
        if is_secret(key) and str(value):
            text = text.replace(str(value), "***")
    return text


def _make(kind: Callable[[Settings], Client], job: Job, defaults: Settings, fixed: Settings) -> Client:
    settings = {**_COMMON, "client.id": f"ksketch-{job.name}", **defaults, **job.kafka, **fixed}
    settings["bootstrap.servers"] = job.bootstrap
    if "debug" in job.kafka:
        settings |= {"log_level": 7, "logger": logging.getLogger("ksketch.librdkafka")}
    try:
        return kind(settings)
    except KafkaException as error:
        raise _settings_mistake(job, error.args[0].str()) from None
    except (TypeError, ValueError) as error:
        raise _settings_mistake(job, str(error)) from None


def _settings_mistake(job: Job, problem: str) -> KsketchError:
    key = max((key for key in job.kafka if key in problem), key=len, default="")
    if problem.startswith("No such configuration property"):
        problem = f"librdkafka has no setting {key!r}.{did_you_mean(key, _WELL_KNOWN)}"
    else:
        problem = f"{redact(job, problem).rstrip('.')}. Correct the setting."
    return JobFileError(f"{job.place('kafka', key)}: {problem}")
