"""One line of what `check` says."""

from typing import Literal, NamedTuple


class Remark(NamedTuple):
    level: Literal["ok", "warning", "error", "row"]
    """A row belongs to a table under the remark before it."""
    text: str
