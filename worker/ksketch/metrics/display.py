"""What a metric gives to be shown. It is plain data: the terminal, the CSV and the page do the drawing and escaping."""

from typing import Any, NamedTuple

import msgspec


class Answer(msgspec.Struct):
    """A number. Its label is empty if the metric has no other."""

    label: str
    value: float | None
    bounds: tuple[float | None, float | None] | None = None
    """None says nothing of bounds. (None, None) says that this estimate has none."""


class Item(msgspec.Struct):
    """A value from the input."""

    label: str
    value: Any = msgspec.UNSET
    """Unset if the metric has none to show. None is the input's null."""
    sampled: bool = False
    """A sampled value is the first thing that a narrow table leaves out."""


class Card(msgspec.Struct, omit_defaults=True):
    """A box on the dashboard, under the metric's name. Its parts are drawn in this order."""

    caption: str
    figures: list[Answer] = []
    over_time: bool = False
    """Whether to plot the metric's headline, window by window."""
    histogram: dict[str, Any] | None = None
    bars: list[Answer] = []
    excerpts: list[tuple[str, str]] = []
    """Each is a heading and a text."""
    caption_number: float | None = None
    """Ends the caption, formatted as the page formats every number."""
    figures_are_legend: bool = False
    """Whether the figures take the colours of the plot's lines."""


class Gauge(NamedTuple):
    """A Prometheus gauge, exported as `ksketch_group_<name>`, and in the first form as `ksketch_summary_<name>`."""

    name: str
    help: str


def page_text(value: Any) -> str:
    """A value from the input as text, since JavaScript would round large integers."""
    if isinstance(value, str) and value:
        return value
    return msgspec.json.encode(value).decode()
