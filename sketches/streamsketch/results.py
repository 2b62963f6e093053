"""What queries return, where a number is not enough."""

from typing import Any, NamedTuple


class HeavyHitter(NamedTuple):
    """An item whose true weight is from `lower` to `upper`."""

    item: Any
    estimate: float
    lower: float
    upper: float
