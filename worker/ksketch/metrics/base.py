"""What the stages need of a metric."""

from abc import abstractmethod
from contextlib import suppress
from enum import IntEnum
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from ksketch.core.options import FieldPath, FieldPaths, Options
from streamsketch import KLL, IncompatibleSketchError, Sketch

Share = Annotated[float, Field(gt=0, lt=1)]
Source = str | tuple[str, ...] | None


class Takes(IntEnum):
    NUMBERS = 0
    ITEMS = 1
    RECORDS = 2


class Metric(Options):
    """Stored definitions leave out options at their defaults, so a default must never change."""

    takes: ClassVar[Takes]
    holds_items: ClassVar[bool] = False
    """Whether the sketch keeps items whole, so that `limits.item_length` applies."""
    presentation: ClassVar[frozenset[str]] = frozenset()
    """The options that can be edited under stored sketches."""

    type: str

    @model_validator(mode="after")
    def _makes_a_sketch(self) -> Self:
        self.source()
        self.new_sketch()
        return self

    @abstractmethod
    def source(self) -> Source:
        """The field to sketch, several that make one item together, or None for the whole record."""

    @abstractmethod
    def new_sketch(self) -> Sketch: ...

    @abstractmethod
    def report(self, sketch: Any) -> dict[str, Any]:
        """The metric's own fields in a summary record."""

    def entry(self, sketch: Any, events: int, count: int, missing: int, invalid: int) -> dict[str, Any]:
        """The metric in a summary record of so many events. Those that it never saw count as missing."""
        uncovered = events - count - missing - invalid
        entry = {"type": self.type, "count": count, "missing": missing + uncovered, "invalid": invalid}
        entry.update(self.report(sketch))
        if uncovered:
            entry["uncovered"] = uncovered
        return entry

    def weight_path(self) -> str | None:
        return None

    def paths(self) -> list[str]:
        source, weight = self.source() or (), self.weight_path()
        return [*([source] if isinstance(source, str) else source), *([weight] if weight else [])]

    def shape(self) -> dict[str, Any]:
        """The options that must stay as they are for sketches to merge."""
        return self.model_dump(mode="json", exclude=set(self.presentation))

    def export(self, sketch: Any, native: bytes, sketch_format: str) -> dict[str, Any]:
        """The fields that publish the sketch itself. `native` is its `to_bytes()`."""
        if sketch_format != "streamsketch" and hasattr(sketch, "to_datasketches"):
            options = {"floats": True} if isinstance(sketch, KLL) and sketch_format == "datasketches_floats" else {}
            # What DataSketches cannot hold, such as fractional weights, stays in our own format.
            with suppress(IncompatibleSketchError):
                return {"sketch": sketch.to_datasketches(**options), "sketch_format": "datasketches"}
        return {"sketch": native}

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


class ItemMetric(Metric):
    takes = Takes.ITEMS

    field: FieldPath | None = None
    fields: FieldPaths = ()

    def source(self) -> Source:
        if (self.field is None) != bool(self.fields):
            raise ValueError("give either 'field', or 'fields' for several that count as one item")
        return self.field or self.fields
