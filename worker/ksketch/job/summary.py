"""A summary's definition, and which edits to it can merge with what is stored."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationError, model_validator

from ksketch.core.expressions.derived import DerivedFields
from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.tree import ExpressionError, Meaning
from ksketch.core.options import DAY, Duration, FieldPaths, Options, format_duration
from ksketch.core.where import Condition
from ksketch.errors import StateError
from ksketch.job.editions import LATEST, METRIC_DEFAULTS
from ksketch.job.output import FOLD_SIZES
from ksketch.job.window import Window, size_alone
from ksketch.metrics import AnyMetric, Metric
from ksketch.metrics.base import STORED

Label = Annotated[str, Field(min_length=1, max_length=200)]

FEW_GROUPS = 1000
"""With `max_groups` up to this, one merge partition takes the whole summary and can count its groups."""


class Summary(Options):
    group_by: FieldPaths = ()
    window: Annotated[Window | None, BeforeValidator(size_alone, str | Window)] = None
    grace: Duration = 10_000
    where: Annotated[Condition | None, BeforeValidator(lambda value: value, Condition | list[Condition])] = None
    max_groups: int = Field(1_000_000, ge=1)
    metrics: dict[Label, AnyMetric] = Field(default_factory=dict)
    _derived: dict[str, dict[str, str]] = PrivateAttr(default_factory=dict)
    """The expressions of the derived fields that each metric uses. Those of `group_by` and `where` are under ""."""

    @model_validator(mode="after")
    def _groups_by_each_once(self) -> Self:
        if len(set(self.group_by)) < len(self.group_by):
            raise ValueError("'group_by' names a field twice. Remove one")
        return self

    @property
    def on_one_partition(self) -> bool:
        return self.max_groups <= FEW_GROUPS or not self.group_by

    def fold_window(self, fold: str) -> Window | None:
        """The windows of this summary in the hours' or the days' topic. None if it has none there."""
        if self.window is None or (fold == "1h" and self.window.pane_size >= DAY):
            return None
        return self.window.folded(FOLD_SIZES[fold])

    def paths(self) -> Iterator[str]:
        """Every field that the summary reads."""
        yield from self.group_by
        if self.where:
            yield from self.where.paths()
        for metric in self.metrics.values():
            yield from metric.paths()

    def with_derived(self, fields: DerivedFields) -> "Summary":
        """What its derived fields mean is part of a summary's definition."""
        paths = {label: metric.paths() for label, metric in self.metrics.items()}
        paths[""] = [*self.group_by, *(self.where.paths() if self.where else ())]
        summary = self.model_copy()
        summary._derived = {label: used for label in paths if (used := fields.used_by(paths[label]))}
        return summary

    def definition(self) -> dict[str, Any]:
        """The summary as partials and state carry it."""
        definition = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return definition | {"derived": self._derived} if self._derived else definition

    def shape(self) -> dict[str, Any]:
        """What decides where a record is counted."""
        window = self.window
        return {
            "group_by": list(self.group_by),
            "window size": window and format_duration(window.size),
            "window hop": window and format_duration(window.hop),
            "window offset": window and format_duration(window.offset),
            "window zone": window and window.zone,
            "where": self.where and self.where.meaning(),
            f"max_groups above {FEW_GROUPS}": not self.on_one_partition,
        } | self._derived_shape("")

    def _derived_shape(self, label: str) -> dict[str, Meaning]:
        sources = self._derived.get(label, {})
        return {f"derived field {name!r}": Meaning(parse(source), source) for name, source in sources.items()}

    def succeeding(self, name: str, earlier: "Summary") -> "Summary":
        """This definition, with the metrics that only an earlier one has. Refuses edits that cannot merge."""
        _require_same(f"summary {name!r}", "summary", earlier.shape(), self.shape())
        for label, metric in self.metrics.items():
            if label in earlier.metrics:
                what = f"metric {label!r} of summary {name!r}"
                if conflict := metric.conflict_with(earlier.metrics[label]):
                    raise StateError(f"The {what} cannot merge with what the job has stored: {conflict}")
                _require_same_defaults(what, earlier.metrics[label], metric)
                _require_same(what, "metric", earlier.metrics[label].shape(), metric.shape())
                _require_same(what, "metric", earlier._derived_shape(label), self._derived_shape(label))
        dropped = {label: metric for label, metric in earlier.metrics.items() if label not in self.metrics}
        merged = self.model_copy(update={"metrics": {**self.metrics, **dropped}})
        merged._derived = self._derived | {label: used for label, used in earlier._derived.items() if label in dropped}
        return merged


def _require_same_defaults(what: str, stored: Metric, edited: Metric) -> None:
    """Names the likely cause where an option went from one edition's default to the other's."""
    before, after = stored.shape(), edited.shape()
    for option, new in METRIC_DEFAULTS[LATEST].get(edited.type, {}).items() if stored.type == edited.type else ():
        old, was, now = type(edited).model_fields[option].default, before.get(option), after.get(option)
        if was != now and (was, now) in ((old, new), (new, old)):
            upgrade = (
                " If you added `edition: 2` by hand, remove it and run `ksketch upgrade`, which does that for you."
            )
            raise StateError(
                f"The {what} cannot merge with what the job has stored: its {option} was {was!r} and is now {now!r}. "
                f"The default is {old!r} in edition 1 and {new!r} in edition {LATEST}. To keep the metric's history, "
                f"write `{option}: {was}` in it.{upgrade if now == new else ''} To use {now!r}, give the metric a new "
                "name."
            )


def _require_same(what: str, noun: str, stored: dict[str, Any], edited: dict[str, Any]) -> None:
    for option in {**stored, **edited}:
        if stored.get(option) != edited.get(option):
            raise StateError(
                f"The {what} cannot merge with what the job has stored: its {option} was "
                f"{stored.get(option)!r} and is now {edited.get(option)!r}. Undo the edit, give the changed "
                f"{noun} a new name, or forget the summary's state with `ksketch drop`."
            )


def stored_summary(name: str, definition: dict[str, Any]) -> Summary:
    """Reads back what `Summary.definition` wrote."""
    options = dict(definition)
    derived = options.pop("derived", {})
    try:
        summary = Summary.model_validate(options, context=STORED)
        summary._derived = derived
        for label in derived:
            summary._derived_shape(label)
        return summary
    except (ValidationError, ExpressionError):
        raise StateError(
            f"The summary {name!r} was defined by a newer ksketch, with options that this one does not know. "
            "Upgrade this worker."
        ) from None
