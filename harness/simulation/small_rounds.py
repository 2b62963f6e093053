"""Scales the sketch stage's limits down, so that what waits after any fault is a backlog that it reads in rounds."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from ksketch.kafka import pacing, rounds, sketch_driver
from ksketch.stages.policy import MOST_SKETCH_CELLS, SKETCH_LIMITS

_POLL, _BACKLOG = 2, 1


@contextmanager
def small_rounds(most_cells: int, seen: Counter[str]) -> Iterator[None]:
    """It counts in `seen` what the rounds meet."""

    def scaled(cells: int) -> int:
        return max(1, round(cells * most_cells / MOST_SKETCH_CELLS))

    class CountedRounds(rounds.Rounds):
        def _end(self, growth: float, cells: int) -> None:
            seen["rounds"] += 1
            super()._end(growth, cells)

    class CountedPacing(pacing.Pacing):
        def forget(self) -> None:
            seen["rebalances and rewinds in a round"] += self.is_in_rounds
            super().forget()

    limits = {name: scaled(getattr(rounds, name)) for name in ("_AIM", "_WORTH_A_COMMIT", "_FAR_TOO_MANY")}
    with (
        patch.multiple(rounds, **limits),
        patch.multiple(pacing, BEGIN_AT=scaled(rounds.BEGIN_AT), _BACKLOG=_BACKLOG, Rounds=CountedRounds),
        patch.multiple(sketch_driver, USUAL_POLL=_POLL, _LARGEST_POLL=_POLL, Pacing=CountedPacing),
        patch.object(sketch_driver.SketchDriver, "limits", replace(SKETCH_LIMITS, most_cells=most_cells)),
    ):
        yield
