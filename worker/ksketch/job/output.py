"""The job file's `output` section."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, WithJsonSchema, model_validator

from ksketch.core.options import DAY, MILLISECONDS, KafkaName, Options, Period, format_duration, parse_duration

FOREVER = 2**62
NOT_KEPT = 0

FOLD_SIZES = {"1h": MILLISECONDS["h"], "1d": DAY}
"""The coarser windows that a job can fold its summaries into, finest first."""

_SHORTEST_RETENTION = 1000
_WORDS = {"forever": FOREVER, "never": NOT_KEPT}


def _parse_retention(value: object) -> int:
    if isinstance(value, str) and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    try:
        milliseconds = parse_duration(value)
    except ValueError:
        raise ValueError("write a duration of up to 100 years such as 7d, or forever") from None
    if milliseconds < _SHORTEST_RETENTION:
        raise ValueError("must be at least 1s, or forever")
    return milliseconds


def format_retention(milliseconds: int) -> str:
    return {FOREVER: "forever", NOT_KEPT: "never"}.get(milliseconds) or format_duration(milliseconds)


Retention = Annotated[
    int, BeforeValidator(_parse_retention), PlainSerializer(format_retention), WithJsonSchema({"type": "string"})
]
"""Milliseconds from publishing, FOREVER or NOT_KEPT."""


class Keep(Options):
    """An hour or day that the file does not mention is folded only if the job already does so."""

    windows: Retention = FOREVER
    hours: Retention | None = Field(default=None, alias="1h")
    days: Retention | None = Field(default=None, alias="1d")
    partials: Retention = 7 * DAY

    @model_validator(mode="before")
    @classmethod
    def _is_a_mapping(cls, value: Any) -> Any:
        if isinstance(value, str | int):
            raise ValueError("say what to keep for how long, such as {windows: 7d, 1h: 90d, 1d: forever}")
        return value

    @model_validator(mode="after")
    def _keeps_what_it_needs(self) -> "Keep":
        if NOT_KEPT in (self.windows, self.partials):
            raise ValueError("only '1h' and '1d' can be never. Give 'windows' and 'partials' a duration, or forever")
        return self

    def of(self, fold: str) -> int | None:
        return {"1h": self.hours, "1d": self.days}[fold]

    @property
    def folds(self) -> dict[str, int]:
        """The retention of each fold that the file asks for."""
        return {fold: retention for fold in FOLD_SIZES if (retention := self.of(fold))}


class Output(Options):
    topic: KafkaName | None = None
    format: Literal["json", "msgpack"] = "json"
    every: Period = 2000
    drafts: Period | None = None
    """How stale an open window may get in the summary topic. None: it is published at every commit."""
    live: bool = False
    keep: Keep = Keep()
    index: bool = False
    panes: bool = False
    compact: bool = False
    compression: Literal["lz4", "zstd", "gzip", "snappy", "none"] = "lz4"
    sketches: Literal["always", "final", "never"] = "always"
    sketch_format: Literal["streamsketch", "datasketches", "datasketches_floats"] = "streamsketch"
    group_labels: bool = False
    """Whether the dashboard's /metrics has a label for each group field, and not one for the group's JSON."""
    partitions: int = Field(default=4, ge=1, le=10_000)
    replication: int | None = Field(default=None, ge=1)

    @property
    def drafts_at_every_commit(self) -> bool:
        return self.drafts is None or self.drafts <= self.every

    @property
    def has_index(self) -> bool:
        """Readers need the index to know what is folded, and what has expired."""
        return self.index or bool(self.keep.folds) or self.keep.windows != FOREVER
