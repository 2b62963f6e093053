"""The standard job's records. A shorter workload is a prefix of a longer one."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import cache, lru_cache

import numpy as np

from benchmarks.worker.formats import SPANS_IN_A_REQUEST, encode

VERSION = 1
"""Part of each topic's name. Raise it when the records change, or a loaded topic would be reused."""

RECORD_BYTES = 200
START = 1_767_607_200_000  # 2026-01-05T10:00:00Z
WINDOW = 60_000
USERS = 1_000_000
ADDRESSES = 100_000
CHUNK = 50_000
METHODS = np.array([b"GET", b"POST", b"PUT"])
# The trace id comes last and is cut so that every record has the same length.
TEMPLATE = (
    b'{"ts":%d,"endpoint":"/api/v1/items/%d","method":"%b","status":%d,"latency_ms":%.2f,'
    b'"bytes":%d,"user":"user-%d","ip":"%b","trace":"%b'
)

Counts = Counter[tuple[int, str]]
"""Records by window start and endpoint."""


@dataclass(frozen=True)
class Workload:
    records: int
    groups: int = 200
    partitions: int = 12
    per_window: int = 50_000 * 60
    malformed_percent: int = 0
    zipf: bool = True
    """Otherwise the groups take turns."""
    format: str = "json"

    @property
    def topic(self) -> str:
        name = "-".join([f"bench-v{VERSION}", *(str(int(value)) for value in astuple(self)[:-1])])
        return name if self.format == "json" else f"{name}-{self.format}"

    @property
    def bytes(self) -> int:
        return self.records * RECORD_BYTES

    @property
    def kafka_records(self) -> int:
        return -(-self.records // SPANS_IN_A_REQUEST) if self.format == "otlp" else self.records

    def tenth(self) -> "Workload":
        return replace(self, records=self.records // 10)

    def time_of(self, index):
        return START + index * WINDOW // self.per_window

    def chunks(self) -> Iterator[list[bytes]]:
        addresses = _addresses()
        for random, times, groups, malformed in self.plans():
            trace_bytes, methods, statuses = _first_draws(random)
            traces = trace_bytes.hex().encode()
            rows = zip(
                times.tolist(),
                groups.tolist(),
                METHODS[methods].tolist(),
                statuses.tolist(),
                random.lognormal(3, 1, CHUNK).tolist(),
                random.integers(100, 50_000, CHUNK).tolist(),
                random.integers(0, USERS, CHUNK).tolist(),
                [addresses[rank] for rank in _zipf(random, ADDRESSES).tolist()],
                [traces[at : at + 64] for at in range(0, len(traces), 64)],
                strict=False,
            )
            values = [(TEMPLATE % row)[: RECORD_BYTES - 2] + b'"}' for row in rows]
            for index in np.flatnonzero(malformed):
                # Never closed, so a decoder reads all of it before it can tell.
                values[index] = values[index][:-2] + b"00"
            yield encode(self.format, values)

    def as_counted(self) -> "Workload":
        """Without what no count depends on, so that workloads that differ only in that share their exact counts."""
        return replace(self, format=Workload.format, partitions=Workload.partitions)

    def methods_and_statuses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each method as its position in `METHODS`."""
        return _methods_and_statuses(self.as_counted())

    def cells(self) -> np.ndarray:
        """Of each record, its window's number times `groups`, plus its group. -1 if it is malformed."""
        return _cells(self.as_counted())

    @property
    def malformed(self) -> int:
        return int(np.count_nonzero(self.cells() < 0)) if self.malformed_percent else 0

    def cell_name(self, cell: int) -> tuple[int, str]:
        return cell // self.groups * WINDOW, endpoint(cell % self.groups)

    def plans(self):
        """For each chunk: its generator, and its records' times, groups and whether they are malformed."""
        for first in range(0, self.records, CHUNK):
            random = np.random.default_rng([VERSION, first])
            index = np.arange(first, min(first + CHUNK, self.records))
            groups = _zipf(random, self.groups)[: len(index)] if self.zipf else index % self.groups
            malformed = random.random(CHUNK)[: len(index)] < self.malformed_percent / 100
            yield random, self.time_of(index), groups, malformed


def endpoint(group: int) -> str:
    return f"/api/v1/items/{group}"


# Two, for a workload and its tenth.
@lru_cache(2)
def _cells(workload: Workload) -> np.ndarray:
    plans = workload.plans()
    return np.concatenate(
        [np.where(bad, -1, times // WINDOW * workload.groups + groups) for _, times, groups, bad in plans]
    )


@lru_cache(2)
def _methods_and_statuses(workload: Workload) -> tuple[np.ndarray, np.ndarray]:
    methods, statuses = zip(*(_first_draws(random)[1:] for random, *_ in workload.plans()), strict=True)
    return np.concatenate(methods)[: workload.records], np.concatenate(statuses)[: workload.records]


def _first_draws(random: np.random.Generator) -> tuple[bytes, np.ndarray, np.ndarray]:
    """A chunk's trace ids, methods and statuses."""
    return (
        random.bytes(32 * CHUNK),
        random.choice(len(METHODS), CHUNK, p=[0.8, 0.15, 0.05]),
        random.choice([200, 404, 500], CHUNK, p=[0.96, 0.03, 0.01]),
    )


def _zipf(random: np.random.Generator, size: int) -> np.ndarray:
    """A chunk of ranks below `size`, where rank r has weight 1 / (r + 1)."""
    weights = np.cumsum(1 / np.arange(1, size + 1))
    return np.searchsorted(weights, random.random(CHUNK) * weights[-1])


@cache
def _addresses() -> list[bytes]:
    return [b"10.%d.%d.%d" % (rank >> 16, rank >> 8 & 255, rank & 255) for rank in range(ADDRESSES)]
