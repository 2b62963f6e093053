"""The job file as a whole. Durations are in milliseconds and sizes in bytes."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from ksketch.core.options import KafkaName, Options, Size
from ksketch.core.paths import PARENT
from ksketch.errors import JobFileError
from ksketch.job.alerts import Alert, Receiver, complete_alerts
from ksketch.job.document import Document, Location
from ksketch.job.editions import LATEST, check_edition, is_stated, with_defaults
from ksketch.job.input import Input
from ksketch.job.output import FOLD_SIZES, FOREVER, Output
from ksketch.job.summary import Label, Summary

Setting = str | int | float | bool

_FIXED_SETTINGS = {
    "group.id": "the job's 'name' is the consumer group",
    "transactional.id": "each worker makes its own",
    "enable.auto.commit": "offsets are committed in transactions",
    "enable.idempotence": "transactions need it",
    "enable.partition.eof": "the worker needs it to tell an idle partition from a backlog",
    "isolation.level": "the worker reads committed records only",
    "auto.offset.reset": "use 'input.start'",
    "partition.assignment.strategy": "the worker rebalances cooperatively",
}


def bootstrap_of(settings: Mapping[str, Setting]) -> str:
    return str(settings.get("bootstrap.servers") or settings.get("metadata.broker.list") or "localhost:9092")


def check_settings(settings: dict[str, Setting]) -> dict[str, Setting]:
    for key, reason in _FIXED_SETTINGS.items():
        if key in settings:
            raise ValueError(f"remove {key!r}: {reason}")
    return settings


class Limits(Options):
    record_size: Size = 16 * 2**20
    depth: int = Field(default=100, ge=1, le=200)
    # Edition 1 counts every event that fits in a record.
    events: int = Field(default=20_000_000, ge=1)
    item_length: Size = 16 * 2**10
    sketch_memory: Size = 256 * 2**20
    merge_memory: Size = 2**30


class Job(Options):
    edition: Annotated[int, Field(strict=True), AfterValidator(check_edition)] = 1
    name: KafkaName
    # Hidden from repr because it holds passwords.
    kafka: Annotated[dict[str, Setting], AfterValidator(check_settings)] = Field(default_factory=dict, repr=False)
    input: Input
    output: Output = Output()
    limits: Limits = Limits()
    summaries: dict[Label, Summary] = Field(min_length=1)
    alerts: dict[Label, Alert] = Field(default_factory=dict)
    receivers: dict[Label, Receiver] = Field(default_factory=dict)
    _document: Document | None = PrivateAttr(None)
    _stated: dict[str, Any] = PrivateAttr(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _applies_its_edition(cls, values: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(values, dict):
            return validate(values)
        job = validate(with_defaults(values))
        job._stated = values
        return job

    @model_validator(mode="after")
    def _zones_have_days(self) -> Self:
        for name, summary in self.summaries.items():
            if summary.window and summary.window.zone and not summary.window.is_local and not self.output.keep.days:
                raise ValueError(
                    f"the window of {name!r} has a 'zone', so 'size' and 'every' must be whole days, such as 1d. "
                    "To fold shorter windows into local days, set output.keep.1d"
                )
        return self

    @model_validator(mode="after")
    def _does_not_read_itself(self) -> Self:
        if len(set(self.own_topics)) < len(self.own_topics):
            raise ValueError("'output.topic' is the name of one of the job's internal topics. Choose another")
        for topic in self.own_topics:
            if topic in self.input.named_topics:
                raise ValueError(f"the job would read {topic!r}, which it writes. Rename the job or the topic")
        return self

    @model_validator(mode="after")
    def _knows_its_fields(self) -> Self:
        for name, summary in self.summaries.items():
            self.summaries[name] = summary.with_derived(self.input.derived)
        if not self.input.events and any(path.startswith(PARENT) for path in self.paths()):
            raise ValueError("$parent is the object around the events that input.events names. Set input.events")
        return self

    @model_validator(mode="after")
    def _alerts_fit_the_job(self) -> Self:
        self.alerts.update(complete_alerts(self.alerts, self.summaries, self.receivers, self.output))
        for topic in self.alert_topics:
            if topic in (*self.input.named_topics, self.summary_topic):
                raise ValueError(
                    f"the job's alerts need the topic {topic!r} for themselves. Rename the job or the topic"
                )
        return self

    @property
    def bootstrap(self) -> str:
        return bootstrap_of(self.kafka)

    @property
    def summary_topic(self) -> str:
        return self.output.topic or f"{self.name}-summaries"

    def fold_topic(self, fold: str) -> str:
        """Of the hours ("1h") or the days ("1d")."""
        return f"{self.name}-summaries-{fold}"

    @property
    def all_time_topic(self) -> str | None:
        """Where all-time summaries outlive the summary topic's retention, even while no worker runs."""
        needed = self.output.keep.windows != FOREVER and any(not each.window for each in self.summaries.values())
        return self.all_time_topic_name if needed else None

    @property
    def all_time_topic_name(self) -> str:
        return f"{self.name}-summaries-all-time"

    @property
    def live_topic(self) -> str | None:
        return self.live_topic_name if self.output.live else None

    @property
    def live_topic_name(self) -> str:
        return f"{self.name}-live"

    @property
    def index_topic(self) -> str | None:
        return self.index_topic_name if self.output.has_index else None

    @property
    def index_topic_name(self) -> str:
        return f"{self.name}-index"

    @property
    def partials_topic(self) -> str:
        return f"{self.name}-partials"

    @property
    def state_topic(self) -> str:
        return f"{self.name}-state"

    @property
    def dead_letter_topic(self) -> str:
        return f"{self.name}-dead-letters"

    @property
    def alert_topic(self) -> str:
        return f"{self.name}-alerts"

    @property
    def alert_state_topic(self) -> str:
        return f"{self.name}-alerting"

    @property
    def alert_topics(self) -> list[str]:
        """They are not among `own_topics`: `ksketch alert` makes them, and workers do without."""
        return [self.alert_topic, self.alert_state_topic] if self.alerts else []

    @property
    def own_topics(self) -> list[str]:
        topics = [self.summary_topic, self.partials_topic, self.state_topic, self.dead_letter_topic]
        topics += map(self.fold_topic, self.output.keep.folds)
        return topics + [topic for topic in (self.all_time_topic, self.live_topic, self.index_topic) if topic]

    @property
    def optional_topics(self) -> list[str]:
        """Every topic that `alerts` or an option of `output` can add, whether or not this job file does."""
        folds = map(self.fold_topic, FOLD_SIZES)
        of_alerts = self.alert_topic, self.alert_state_topic
        return [*folds, self.all_time_topic_name, self.live_topic_name, self.index_topic_name, *of_alerts]

    @property
    def merge_group(self) -> str:
        return f"{self.name}-merge"

    @property
    def replay_group(self) -> str:
        """Of `ksketch replay`. `rebuild` joins it too, so that only one of them runs at a time."""
        return f"{self.name}-replay"

    @property
    def alert_group(self) -> str:
        return f"{self.name}-alerting"

    @property
    def unset_variables(self) -> dict[Location, str]:
        """A message for each secret of `receivers` that this process was not given."""
        return self._document.unset if self._document else {}

    def reads(self, topic: str) -> bool:
        """Whether a topic is input. A pattern never matches the job's own topics or Kafka's."""
        if topic in self.input.named_topics:
            return True
        return topic not in self.own_topics and topic not in self.alert_topics and self.input.matches(topic)

    def paths(self) -> list[str]:
        """Every field that the job reads from its records, once each."""
        return self.input.derived.inputs(self.named_paths())

    def named_paths(self) -> list[str]:
        """Every field that its timestamps and summaries name, derived or not, once each."""
        timestamp = [each.field for each in self.input.timestamps]
        return list(dict.fromkeys(timestamp + [path for s in self.summaries.values() for path in s.paths()]))

    def states(self, *location: str) -> bool:
        """Whether the file itself sets an option, and does not leave it to a default."""
        return is_stated(self._stated, *location)

    def require_transform(self) -> None:
        """For commands that will read the input, so that a mistake shows first, and with its line."""
        try:
            self.input.transform_function()
        except JobFileError as error:
            raise JobFileError(f"{self.place('input', 'transform')}: {error}") from None

    def place(self, *location: str | int) -> str:
        """The file and line of an option, to open a message with."""
        if self._document is None:
            return ".".join(map(str, location))
        return f"{self._document.source}, line {self._document.line(location)}"

    def with_latest_output(self) -> "Job":
        """This job as it would publish after `ksketch upgrade`."""
        output = with_defaults({**self._stated, "edition": LATEST})["output"] | {"partitions": self.output.partitions}
        return self.model_copy(update={"output": Output.model_validate(output)})

    def with_bootstrap(self, address: str) -> "Job":
        return self.model_copy(update={"kafka": {**self.kafka, "bootstrap.servers": address}})
