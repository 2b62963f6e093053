"""What a seed decides before an episode starts: the job, the topics and the workers."""

from dataclasses import dataclass
from random import Random
from typing import Any

from ksketch.job import Job

NAME, INPUT = "sim", "in"
MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
TIMEOUT_SECONDS = 3
"""Of sessions and of transactions. Short, so that many pauses outlast it."""

_FLEETS = [["both"], ["both", "both"], ["both", "both"], ["both", "sketch", "merge"]]


@dataclass(frozen=True)
class Shape:
    """A summary, as the oracle understands it. Times are milliseconds, and a size of 0 is all time."""

    size: int = 0
    hop: int = 0
    grouped: bool = True
    max_groups: int | None = None
    empty: bool = False

    def options(self, filters: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"metrics": {"total": {"type": "stats", "field": "value"}}}
        if filters:
            options["where"] = {"field": "wanted", "equals": True}
        if self.grouped:
            options["group_by"] = ["group"]
        if self.size:
            options["window"] = {"size": f"{self.size}ms", "every": f"{self.hop}ms", "empty": self.empty}
            options["grace"] = f"{self.hop // 4}ms"
        if self.max_groups:
            options["max_groups"] = self.max_groups
        return options


@dataclass
class Plan:
    edition: int
    shapes: dict[str, Shape]
    output: dict[str, Any]
    limits: dict[str, Any]
    roles: list[str]
    input_partitions: int
    filters: bool
    is_live: bool
    """Whether events are dated by the clock. Otherwise they are old, and hours of them come in a minute."""
    small_records: bool
    """Whether the internal topics take so little that batches and checkpoints come in pieces."""
    merge_work: int | None
    """Stands for the merge stage's limit on one commit's work, which so small a job would never reach."""
    sketch_cells: int | None
    """Stands for the sketch stage's limit on one commit's cells, so that a few waiting records are read in rounds."""

    @property
    def unit(self) -> int:
        return _unit(self.is_live)

    def job(self) -> Job:
        timeout = TIMEOUT_SECONDS * 1000
        return Job.model_validate(
            {
                "edition": self.edition,
                "name": NAME,
                "kafka": {"session.timeout.ms": timeout, "transaction.timeout.ms": timeout},
                "input": {"topics": [INPUT], "timestamp": "time", "idle": "5s"},
                "output": self.output,
                "limits": self.limits,
                "summaries": {name: shape.options(self.filters) for name, shape in self.shapes.items()},
            }
        )


def all_shapes(unit: int) -> dict[str, Shape]:
    return {
        "tumbling": Shape(2 * unit, 2 * unit),
        "hopping": Shape(3 * unit, 2 * unit),
        # With so many panes, a window is joined from sums that are kept.
        "long_hopping": Shape(7 * unit, unit),
        "all_time": Shape(),
        "capped": Shape(4 * unit, 4 * unit, max_groups=2),
        "capped_hopping": Shape(4 * unit, 2 * unit, max_groups=2),
        "capped_all_time": Shape(max_groups=2),
        "gapless": Shape(2 * unit, 2 * unit, grouped=False, empty=True),
    }


def draw_plan(dice: Random) -> Plan:
    edition, is_live = dice.choice([1, 2, 2]), dice.random() < 0.25
    shapes = dict(dice.sample(list(all_shapes(_unit(is_live)).items()), dice.choice([1, 2, 2, 3])))
    # A short retention of partials makes the merge stage store cells often.
    keep = dice.choice([{}, {"partials": "1m"}, {"partials": "3m"}])
    output = {"every": "3s", "partitions": dice.choice([1, 2, 2, 3]), "keep": keep}
    if edition == 2:
        output["drafts"] = dice.choice(["1m", "10s", "1s"])
    elif dice.random() < 0.3:
        output["keep"] = keep | {"1h": "forever"}
    return Plan(
        edition,
        shapes,
        output,
        limits={"merge_memory": dice.choice(["4KB", "12KB"])} if dice.random() < 0.2 else {},
        roles=dice.choice(_FLEETS),
        input_partitions=dice.choice([1, 2, 3]),
        filters=dice.random() < 0.3,
        is_live=is_live,
        small_records=dice.random() < 0.2,
        merge_work=dice.choice([None, None, 3, 7]),
        sketch_cells=dice.choice([None, None, None, 4, 12]),
    )


def _unit(is_live: bool) -> int:
    """Windows are a few of these."""
    return 5000 if is_live else 15 * MINUTE
