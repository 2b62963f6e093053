"""How to reach a Kafka cluster, and the clients made from that."""

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, cast

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from ksketch.core.options import did_you_mean
from ksketch.errors import JobFileError, UsageError
from ksketch.job import Job
from ksketch.job.model import bootstrap_of, check_settings
from ksketch.kafka import direct, tokens
from ksketch.kafka.client_settings import for_any_client, for_consumer, for_producer
from ksketch.kafka.clock import Clock

Client = TypeVar("Client")
Settings = dict[str, Any]
ErrorHandler = Callable[[KafkaError], None]

FORMAT_MARK = "-v2"
"""Ends a group member's default client id. It tells which version of partials and state the worker writes."""

SMALL_FETCH_BYTES = 256 * 2**10
"""For other people's topics, whose records may be a thousand times larger once decompressed. See fetching.py."""

_LEAST_FETCH_BYTES = 16 * 2**10
_FETCH_GROWTH = 8
_FETCH_SIZES = {"fetch.max.bytes", "max.partition.fetch.bytes", "fetch.message.max.bytes"}
_CODEC_SETTINGS = {"compression.type", "compression.codec"}
_SIGNING_IN_WITH_TOKENS: Settings = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
_NO_KERBEROS = (
    "Kerberos (GSSAPI), which is also the default sasl.mechanism, is not in the wheels of confluent-kafka. Set "
    "sasl.mechanism to PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER, or build confluent-kafka with Kerberos: "
    "see docs/managed-kafka.md."
)
_BROKERS_SESSION_TIMEOUT = 45_000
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
_SECRET = re.compile(
    r"password|secret|jaas|\.pem$|passphrase|oauthbearer\.config|private|^token\.(?!(provider|region|profile|role_arn)$)",
    re.IGNORECASE,
)
_WELL_KNOWN = [
    *_COMMON,
    *FETCH_SETTINGS,
    *_CLASSIC_GROUP,
    *_WRITING,
    *"""bootstrap.servers client.id client.rack debug group.protocol group.instance.id max.poll.interval.ms
    message.max.bytes sasl.mechanism sasl.username sasl.password security.protocol ssl.ca.location
    ssl.certificate.location ssl.key.location ssl.key.password token.provider transaction.timeout.ms""".split(),  # noqa: SIM905
]

log = logging.getLogger("ksketch.kafka")


class _Reader:
    """librdkafka insists on a group, and looks for its coordinator even if it only reads. A refusal does no harm."""

    def __init__(self, consumer: Consumer) -> None:
        self._consumer = consumer

    def __getattr__(self, name: str) -> Any:
        return getattr(self._consumer, name)

    def consume(self, num_messages: int = 1, timeout: float = -1) -> list[Message]:
        return [
            message
            for message in self._consumer.consume(num_messages, timeout)
            if (error := message.error()) is None or error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED
        ]


@dataclass
class Learned:
    """What a connection has found out about its cluster. It applies to the clients that are made afterwards."""

    refused_codecs: set[str] = field(default_factory=set)
    input_fetch_bytes: int = SMALL_FETCH_BYTES


@dataclass(frozen=True)
class Connection:
    """The only place where Kafka clients are made. A subclass can hand out others, to inject faults or to simulate."""

    # Hidden from repr because it holds passwords.
    settings: Mapping[str, Any] = field(repr=False)
    name: str
    """The job's name, or else the program's. It names the clients, and the group of readers that join none."""
    topics: tuple[str, ...]
    """What it is for, to name when Kafka denies access without saying to what."""
    place: Callable[[str], str] = field(default="kafka.{}".format, repr=False)
    """Where a setting was given, to open a message with."""
    clock: Clock = field(default_factory=Clock, repr=False, compare=False, kw_only=True)
    """By which its clients' users wait and time out."""
    learned: Learned = field(default_factory=Learned, repr=False, compare=False, kw_only=True)

    @classmethod
    def of(cls, job: Job) -> Self:
        topics = (*job.input.topics, *job.own_topics)
        return cls(job.kafka, job.name, topics, lambda setting: job.place("kafka", setting))

    @classmethod
    def given(cls, settings: Mapping[str, Any], name: str, topic: str) -> Self:
        """For a program or a command that reads one topic, and has no job file."""
        try:
            return cls(check_settings(dict(settings)), name, (topic,))
        except ValueError as error:
            raise UsageError(f"In the Kafka settings, {error}.") from None

    @property
    def bootstrap(self) -> str:
        return bootstrap_of(self.settings)

    @property
    def has_classic_groups(self) -> bool:
        return bool(self.settings.get("group.protocol", "classic") == "classic")

    @property
    def transaction_timeout(self) -> int:
        """Short by default: a dead worker's open transaction holds up every reader until it times out."""
        return self._milliseconds("transaction.timeout.ms", 10_000)

    @property
    def session_timeout(self) -> int:
        """How long a worker that was killed stays in its groups. With the newer protocol, Kafka's default."""
        default = _CLASSIC_GROUP["session.timeout.ms"] if self.has_classic_groups else _BROKERS_SESSION_TIMEOUT
        return self._milliseconds("session.timeout.ms", default)

    @property
    def has_stated_fetch_size(self) -> bool:
        return bool(self.settings.keys() & _FETCH_SIZES)

    @property
    def input_fetch_bytes(self) -> int:
        """The most that one fetch of the input brings, in compressed bytes, unless `fetch.max.bytes` is set."""
        if self.has_stated_fetch_size:
            return int(FETCH_SETTINGS["fetch.max.bytes"])
        return self.learned.input_fetch_bytes

    def fetch_more(self) -> bool:
        """Raises `input_fetch_bytes`. False if it is the user's, or as high as it goes."""
        before = self.input_fetch_bytes
        self.learned.input_fetch_bytes = min(before * _FETCH_GROWTH, FETCH_SETTINGS["fetch.max.bytes"])
        return self.input_fetch_bytes > before

    def fetch_least(self) -> None:
        """For input that grows hugely when decompressed. See expansion.py."""
        self.learned.input_fetch_bytes = _LEAST_FETCH_BYTES

    def codec_for(self, wanted: str | None) -> str:
        """What a writer that asks for this compression gets, unless the settings name one."""
        choices = (wanted or _WRITING["compression.type"], "gzip")
        return next((codec for codec in choices if codec not in self.learned.refused_codecs), "none")

    def give_up_codec(self, codec: str) -> bool:
        """For a codec that Kafka has refused. False if there is no other to try."""
        if codec == "none" or self.settings.keys() & _CODEC_SETTINGS:
            return False
        if codec not in self.learned.refused_codecs:
            self.learned.refused_codecs.add(codec)
            log.warning("Kafka refuses records compressed with %s. Going on with: %s", codec, self.codec_for(codec))
        return True

    def admin(self, on_error: ErrorHandler) -> AdminClient:
        return self._make(AdminClient, {}, {"error_cb": on_error})

    def member(self, role: str, group: str, on_error: ErrorHandler) -> Consumer:
        """A consumer for one of the stages' groups."""
        defaults = {**FETCH_SETTINGS, "topic.metadata.refresh.interval.ms": 5000}
        defaults["client.id"] = member_id(self.name, role) + FORMAT_MARK
        if self.has_classic_groups:
            defaults |= _CLASSIC_GROUP
        if role == "merge":
            # Partials are slow to merge and grow when decompressed, so little is fetched ahead.
            defaults |= {"queued.max.messages.kbytes": 2048, "fetch.max.bytes": 4 * 2**20}
        else:
            defaults["fetch.max.bytes"] = self.input_fetch_bytes
        kind = direct.DirectConsumer if role == "sketch" and not direct.obstacle(self.settings) else Consumer
        return self._make(kind, defaults, {**_READING_FIXED, "group.id": group, "error_cb": on_error})

    def reader(self, overrides: Settings | None = None) -> Consumer:
        """A consumer for `assign`. It joins no group and commits nothing, so it reads with no ACL for a group."""
        fixed = {**_READING_FIXED, "group.id": self.name, **(overrides or {})}
        return cast(Consumer, _Reader(self._make(Consumer, FETCH_SETTINGS, fixed)))

    def input_reader(self, overrides: Settings | None = None) -> Consumer:
        """A `reader` with small fetches, for topics that others write."""
        small = {} if self.has_stated_fetch_size else {"fetch.max.bytes": self.input_fetch_bytes}
        return self.reader(small | (overrides or {}))

    def writer(self, overrides: Settings | None = None) -> Producer:
        overrides = dict(overrides or {})
        codec = self.codec_for(overrides.pop("compression.type", None))
        return self._make(Producer, {**_WRITING, "compression.type": codec, "enable.idempotence": True}, overrides)

    def redact(self, text: str) -> str:
        for key, value in self.settings.items():
            if is_secret(key) and str(value):
                text = text.replace(str(value), "***")
        return text

    def _milliseconds(self, key: str, default: int) -> int:
        setting = str(self.settings.get(key, default))
        if not setting.isdecimal():
            raise self._mistake(f"{key} must be a number of milliseconds")
        return int(setting)

    def _make(self, kind: Callable[[Settings], Client], defaults: Settings, fixed: Settings) -> Client:
        try:
            settings = self._settings_for(defaults, fixed)
            return kind(settings)
        except KafkaException as error:
            raise self._mistake(error.args[0].str()) from None
        except (TypeError, ValueError) as error:
            raise self._mistake(str(error)) from None

    def _settings_for(self, defaults: Settings, fixed: Settings) -> Settings:
        given = {key: value for key, value in self.settings.items() if not key.startswith(tokens.PREFIX)}
        if source := tokens.tokens_for(self.settings, self.bootstrap):
            # A client would wait 10 s for a token that cannot be had, and then not say why.
            source.current()
            defaults = {**defaults, **_SIGNING_IN_WITH_TOKENS, "oauth_cb": source.current}
        settings = for_any_client({**_COMMON, "client.id": f"ksketch-{self.name}", **defaults, **given, **fixed}, given)
        settings["bootstrap.servers"] = self.bootstrap
        if "debug" in given:
            settings |= {"log_level": 7, "logger": logging.getLogger("ksketch.librdkafka")}
        return for_consumer(settings, given) if "group.id" in fixed else for_producer(settings)

    def _mistake(self, problem: str) -> JobFileError:
        key = max((key for key in self.settings if key in problem), key=len, default="")
        if problem.startswith("No such configuration property"):
            problem = f"librdkafka has no setting {key!r}.{did_you_mean(key, _WELL_KNOWN)}"
        elif "No provider for SASL mechanism GSSAPI" in problem or key.startswith("sasl.kerberos."):
            problem = _NO_KERBEROS
        else:
            problem = f"{self.redact(problem).strip().rstrip('.')}. Correct the setting."
        return JobFileError(f"{self.place(key)}: {problem}")


def member_id(name: str, role: str) -> str:
    """A group member's default client id, before its mark. The first release had no mark."""
    return f"ksketch-{name}-{role}"


def is_secret(setting: str) -> bool:
    return _SECRET.search(setting) is not None
