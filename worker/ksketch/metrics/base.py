"""All that the rest of ksketch asks of a metric. docs/contributing.md has a recipe for a new type.

Class methods work from a published entry alone, since a subscriber has no job file.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import Field, model_validator

from ksketch.core.options import ElementsPath, FieldPaths, Options
from ksketch.core.where import Condition
from ksketch.errors import StateError
from ksketch.metrics.comparable import Comparable, Distribution, HeldItems, Quote
from ksketch.metrics.display import Answer, Card, Gauge, Item
from ksketch.metrics.exact import Exact, ExactItems, ExactNumbers, ExactRecords, Finding, Place
from ksketch.metrics.report import SHARED_FIELDS, Entry, MetricCounts
from streamsketch import IncompatibleSketchError, Sketch

Share = Annotated[float, Field(gt=0, lt=1)]
Source = str | tuple[str, ...] | None
STORED = {"stored": True}
"""The context in which a stored definition is validated. A job file has none."""


class Takes(IntEnum):
    NUMBERS = 0
    ITEMS = 1
    RECORDS = 2
    MATCHES = 3
    """The number 1 for each event that meets the metric's `condition`, and 0 for any other."""


class Metric(Options):
    """Stored definitions leave out options at their defaults, so a default must never change."""

    takes: ClassVar[Takes]
    holds_items: ClassVar[bool] = False
    """Whether the sketch keeps items whole, so that `limits.item_length` applies."""
    presentation: ClassVar[frozenset[str]] = frozenset()
    """The options that can be edited under stored sketches."""
    own_fields: ClassVar[dict[str, Any]] = {}
    """The types of the fields that it reports and `SharedReport` lacks. Subscribers get them as attributes."""
    listed_at: ClassVar[int] = 100
    """Its place among the types in messages and in the job file's schema."""

    type: str

    @classmethod
    def type_name(cls) -> str:
        """As a job file spells it. Empty for a base class."""
        names = get_args(cls.model_fields["type"].annotation)
        return str(names[0]) if names else ""

    @model_validator(mode="after")
    def _makes_a_sketch(self) -> Self:
        self.source()
        undeclared = self.report(self.new_sketch()).keys() - SHARED_FIELDS - self.own_fields.keys()
        if undeclared:
            raise TypeError(f"Subscribers would lose {sorted(undeclared)}. Add them to the own_fields of {self.type}.")
        return self

    # Sketching and publishing

    @abstractmethod
    def source(self) -> Source:
        """The field to sketch, several that make one item together, or None for the whole record."""

    @abstractmethod
    def new_sketch(self) -> Sketch: ...

    @abstractmethod
    def report(self, sketch: Any) -> dict[str, Any]:
        """The metric's own fields in a summary record. `wire/entry_json.py` has shortcuts for the usual types."""

    def entry(self, sketch: Any, events: int, count: int, missing: int, invalid: int) -> Entry:
        """The metric in a summary record of so many events. Those that it never saw count as missing."""
        uncovered = events - count - missing - invalid
        entry = {"type": self.type, "count": count, "missing": missing + uncovered, "invalid": invalid}
        entry.update(self.report(sketch))
        if uncovered:
            entry["uncovered"] = uncovered
        return entry

    def weight_path(self) -> str | None:
        return None

    def rank_path(self) -> str | None:
        """The number by which a metric that takes records chooses them. Its sketch gets it in place of a weight."""
        return None

    def condition(self) -> Condition | None:
        """For a metric that takes matches."""
        return None

    def paths(self) -> list[str]:
        """Every field that the metric reads."""
        source = self.source() or ()
        paths = [source] if isinstance(source, str) else list(source)
        if number := self.weight_path() or self.rank_path():
            paths.append(number)
        return paths

    def shape(self) -> dict[str, Any]:
        """The options that must stay as they are for sketches to merge."""
        return self.model_dump(mode="json", exclude=set(self.presentation))

    def conflict_with(self, stored: "Metric") -> str | None:
        """Why this cannot merge with the stored metric, and the way on, where "undo the edit" would not help."""
        return None

    def export(self, sketch: Any, native: bytes | None, sketch_format: str, compact: bool = False) -> dict[str, Any]:
        """The fields that publish the sketch itself.

        `native` is its `to_bytes()`, if the caller has them. `compact` is `output.compact`.
        """
        if sketch_format != "streamsketch":
            # What DataSketches cannot hold, such as fractional weights, stays in our own format.
            with suppress(IncompatibleSketchError):
                if image := self.to_datasketches(sketch, floats=sketch_format == "datasketches_floats"):
                    return {"sketch": image, "sketch_format": "datasketches"}
        return {"sketch": sketch.to_bytes(compact=True) if compact else native or sketch.to_bytes()}

    def to_datasketches(self, sketch: Any, floats: bool) -> bytes | None:
        """The sketch as an Apache DataSketches image, if it has one. `from_datasketches` must read it back."""
        return None

    @classmethod
    def shorten(cls, entry: Entry) -> None:
        """Makes the entry's `items` smaller, for a record that is too large to publish."""
        entry["items"] = entry["items"][: len(entry["items"]) // 2]

    def most_items(self) -> int | None:
        """How many distinct items fill a sketch that `holds_items`, if there is such a number. It sizes a group."""
        return None

    def warnings(self, sketch_format: str) -> Iterable[str]:
        """What is valid but will mislead, each with its cure. `check` and `run` show them after the metric's name."""
        return ()

    def only_with(self, method: str, *options: str) -> None:
        """Refuses options that the chosen method would ignore."""
        for option in options:
            if getattr(self, option) is not None and getattr(self, option) is not False:
                raise ValueError(f"{option!r} needs method {method}. Remove it, or choose that method")

    @property
    def carries(self) -> bool:
        """Whether a group's next sketch starts from its last one, through `successor`."""
        return False

    def successor(self, sketch: Any) -> Sketch:
        return self.new_sketch()

    @property
    def thins(self) -> bool:
        """Whether, with `output.compact`, a cell's next sketch is the `successor()` of its last committed one."""
        return False

    # Rolling up

    @classmethod
    def read_sketch(cls, report: MetricCounts, data: bytes) -> Any:
        """The sketch that `export` published as `data`, in a `sketch_format` other than streamsketch's own."""
        if report.sketch_format != "datasketches":
            raise StateError(
                f"This version cannot read a sketch in the format {report.sketch_format!r}. Upgrade ksketch."
            )
        return cls.from_datasketches(data)

    @classmethod
    @abstractmethod
    def from_entries(cls, entries: Sequence[Entry], sketch: Any) -> Self:
        """A definition whose `report` gives what these entries gave, for `combine`. `sketch` is the last entry's."""

    @classmethod
    def from_datasketches(cls, image: bytes) -> Sketch:
        raise StateError(f"This version cannot read a {cls.type_name()} metric from DataSketches. Upgrade ksketch.")

    @property
    def has_distribution(self) -> bool:
        """Whether its sketch can give any quantile. Then it defines `with_quantiles` and `share_below`."""
        return False

    def with_quantiles(self, quantiles: Iterable[float]) -> Self:
        """This metric, reporting these quantiles too."""
        raise NotImplementedError

    def share_below(self, sketch: Any, value: float) -> tuple[float | None, float | None, float | None]:
        """The estimate, and its lower and upper bound."""
        raise NotImplementedError

    # Explaining

    def comparable(self, sketch: Any) -> Comparable | None:
        """What `explain` holds against the time before. Its class must be the same for an empty sketch."""
        return Distribution(sketch) if self.has_distribution else None

    def held_items(self, sketch: Any) -> HeldItems | None:
        """For a metric that knows the shares of items."""
        return None

    def quotes(self, sketch: Any) -> list[tuple[Quote, float | None]]:
        """For a metric that keeps records. Each comes with its number at `rank_path`, if there is one."""
        return []

    # Showing. All but `headline` have a default that is made from it.

    @classmethod
    @abstractmethod
    def headline(cls, entry: Entry) -> Sequence[Answer | Item]:
        """What `watch` shows. An entry that counted nothing has the same labels."""

    @classmethod
    def answers(cls, entry: Entry) -> list[Answer]:
        """The headline's numbers."""
        return [each for each in cls.headline(entry) if isinstance(each, Answer)]

    @classmethod
    def figures(cls, entry: Entry) -> list[Answer]:
        """What an alert's condition can name. One with no `bounds` counts as exact."""
        return cls.answers(entry)

    @classmethod
    def for_headline(cls, entry: Entry) -> Entry:
        """The entry without the bulk that `headline` does not read. `watch` holds many of these."""
        return entry

    @classmethod
    def columns(cls, entry: Entry) -> Iterator[tuple[str, Any]]:
        """The cells of `query`'s table and CSV. Each name is put after the metric's."""
        for answer in cls.answers(entry):
            name = f".{answer.label}" if answer.label else ""
            yield name, answer.value
            if answer.bounds:
                yield f"{name}.lower", answer.bounds[0]
                yield f"{name}.upper", answer.bounds[1]

    @classmethod
    def gauge(cls) -> Gauge | None:
        """The Prometheus gauge of this type. None exports nothing."""
        return Gauge(cls.type_name(), f"An answer of a {cls.type_name()} metric, or one of its bounds.")

    @classmethod
    def gauge_values(cls, entry: Entry) -> Iterator[tuple[dict[str, str], float | None]]:
        """Labels and a value for each series. A value of None is left out."""
        return bound_series(cls.answers(entry), "answer")

    @classmethod
    def for_page(cls, entry: Entry) -> Entry:
        """The entry as the dashboard's JSON has it, and as `cards` gets it."""
        return entry

    def cards(self, entry: Entry, sketch: Any) -> list[Card]:
        """What the dashboard shows of a roll-up that counted something."""
        return [Card(self.type, self.answers(entry), over_time=True, figures_are_legend=True)]

    # Auditing

    def new_exact(self) -> Exact:
        """What `audit` feeds with the events that the metric counts."""
        if self.takes == Takes.NUMBERS:
            return ExactNumbers()
        return ExactItems() if self.takes == Takes.ITEMS else ExactRecords()

    @abstractmethod
    def audit(self, entry: Entry, exact: Any) -> Iterable[Finding]:
        """Checks the report against what `new_exact` gathered. The caller checks the counts."""

    @classmethod
    def quoted_places(cls, entry: Entry) -> list[Place]:
        """The input records that the entry quotes, which `audit` must find again."""
        return []


def bound_series(answers: Iterable[Answer], label: str) -> Iterator[tuple[dict[str, str], float | None]]:
    """Prometheus series for each answer and its bounds. `label` is the name of the label that tells answers apart."""
    for answer in answers:
        labels = {label: answer.label} if answer.label else {}
        lower, upper = answer.bounds or (None, None)
        for bound, value in (("estimate", answer.value), ("lower", lower), ("upper", upper)):
            yield labels | {"bound": bound}, value


class ItemMetric(Metric):
    takes = Takes.ITEMS

    field: ElementsPath | None = None
    fields: FieldPaths = ()

    def source(self) -> Source:
        if (self.field is None) != bool(self.fields):
            raise ValueError("give either 'field', or 'fields' for several that count as one item")
        return self.field or self.fields
