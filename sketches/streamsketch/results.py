"""What queries return, where a number is not enough."""

from typing import Any, NamedTuple


class HeavyHitter(NamedTuple):
    """An item whose true weight is from `lower` to `upper`."""

    item: Any
    estimate: float
    lower: float
    upper: float


class Contender(NamedTuple):
    """An item whose true weight is from `lower` to `upper`. If it is `noise`, one that is not held may weigh more."""

    item: Any
    estimate: float
    lower: float
    upper: float
    noise: bool


class Selection(NamedTuple):
    """Exact quantiles, in the order asked, of `total` values. At most `kept` were selected from at once."""

    values: list[Any]
    total: int
    passes: int
    kept: int
