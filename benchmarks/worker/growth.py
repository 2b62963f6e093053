"""What ten times the records, the groups or a record's size costs. It is worked out from the contenders' runs."""

from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from benchmarks.worker.rounds import Result, ratios, spread

START_UP = "start-up"
"""The standard job over so few records that it does little but start and stop. Left in, that would hide any growth."""

MEMBERS = [START_UP, "ksketch", "groups-2000", "groups", "long-text", "many-fields", "backfill"]

# Each compares two runs, given as a contender and which of its two runs.
_STEPS = {
    "Records": (("ksketch", "tenth"), ("ksketch", "whole")),
    "Records of a backfill": (("backfill", "tenth"), ("backfill", "whole")),
    "Groups, from 200": (("ksketch", "whole"), ("groups-2000", "whole")),
    "Groups, from 2,000": (("groups-2000", "whole"), ("groups", "whole")),
    "Size, as one long text": (("ksketch", "tenth"), ("long-text", "whole")),
    "Size, as 100 more fields": (("ksketch", "tenth"), ("many-fields", "whole")),
}


class Cost(NamedTuple):
    records: int
    cpu_seconds: list[float]
    """Of each round, less start-up."""
    peak_megabytes: float


class Step(NamedTuple):
    title: str
    before: Cost
    after: Cost

    @property
    def times_the_cpu(self) -> dict[str, float] | None:
        return spread(ratios(self.after.cpu_seconds, self.before.cpu_seconds))


def steps(results: dict[str, Result]) -> Iterator[Step]:
    """Those whose contenders have run."""
    for title, (before, after) in _STEPS.items():
        if {START_UP, before[0], after[0]} <= results.keys():
            yield Step(title, _cost(results, *before), _cost(results, *after))


def _cost(results: dict[str, Result], name: str, which: str) -> Cost:
    runs = [pair[which] for pair in results[name]["runs"]]
    start_ups = [min(run["cpu_seconds"] for run in pair.values()) for pair in results[START_UP]["runs"]]
    seconds = [run["cpu_seconds"] - start_up for run, start_up in zip(runs, start_ups, strict=True)]
    return Cost(runs[0]["records"], seconds, median(run["peak_bytes"] for run in runs) / 1e6)
