"""The metric types by name. Importing the package fills the registry from the files in its folder."""

from typing import TYPE_CHECKING

from ksketch.errors import StateError

if TYPE_CHECKING:
    from ksketch.metrics.base import Metric

METRIC_TYPES: dict[str, type["Metric"]] = {}


def metric_type(name: str) -> type["Metric"]:
    """The class of a type that a summary record names. Refuses one that this version does not have."""
    if name not in METRIC_TYPES:
        raise StateError(
            f"A summary has a metric of type {name!r}, which this version of ksketch does not know. Upgrade ksketch."
        )
    return METRIC_TYPES[name]
