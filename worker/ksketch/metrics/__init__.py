"""The metric types. Each is one file here, and says how it is sketched, rolled up, shown and audited."""

import inspect
import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Union

from pydantic import Field

from ksketch.metrics.base import Metric, Takes
from ksketch.metrics.distinct import Distinct
from ksketch.metrics.heavy_hitters import HeavyHitters
from ksketch.metrics.quantiles import Quantiles
from ksketch.metrics.registry import METRIC_TYPES, metric_type
from ksketch.metrics.sample import Sample
from ksketch.metrics.stats import Stats


def _types_in_this_folder() -> Iterator[type[Metric]]:
    for file in pkgutil.iter_modules(__path__):
        module = import_module(f"{__name__}.{file.name}")
        for _, kind in inspect.getmembers(module, inspect.isclass):
            if kind.__module__ == module.__name__ and issubclass(kind, Metric) and kind.type_name():
                yield kind


def _register(kind: type[Metric]) -> None:
    name = kind.type_name()
    if kind.__abstractmethods__:
        raise TypeError(f"The metric type {name!r} must define {', '.join(sorted(kind.__abstractmethods__))}.")
    if name in METRIC_TYPES:
        raise TypeError(f"Two classes define the metric type {name!r}. Rename one.")
    METRIC_TYPES[name] = kind


for _kind in sorted(_types_in_this_folder(), key=lambda kind: kind.listed_at):
    _register(_kind)

if TYPE_CHECKING:
    AnyMetric = Metric
else:
    AnyMetric = Annotated[Union[*METRIC_TYPES.values()], Field(discriminator="type")]

__all__ = [
    "METRIC_TYPES",
    "AnyMetric",
    "Distinct",
    "HeavyHitters",
    "Metric",
    "Quantiles",
    "Sample",
    "Stats",
    "Takes",
    "metric_type",
]
