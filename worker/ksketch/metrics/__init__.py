"""The metrics of a job file. Each type says which sketch it keeps, and how that is reported."""

from typing import Annotated

from pydantic import Field

from ksketch.metrics.base import Metric, Takes
from ksketch.metrics.distinct import Distinct
from ksketch.metrics.heavy_hitters import HeavyHitters
from ksketch.metrics.quantiles import Quantiles
from ksketch.metrics.sample import Sample
from ksketch.metrics.stats import Stats

AnyMetric = Annotated[Quantiles | Distinct | HeavyHitters | Stats | Sample, Field(discriminator="type")]

__all__ = ["AnyMetric", "Distinct", "HeavyHitters", "Metric", "Quantiles", "Sample", "Stats", "Takes"]
