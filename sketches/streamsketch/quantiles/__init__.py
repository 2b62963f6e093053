"""Percentiles and ranks of numbers."""

from streamsketch.quantiles.base import Distribution, QuantileSketch

__all__ = ["Distribution", "QuantileSketch"]
