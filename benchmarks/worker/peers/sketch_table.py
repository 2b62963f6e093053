"""The standard job over the datasketches package. Sketches stay objects until they are published."""

from base64 import b64encode
from datetime import UTC, datetime

import datasketches
import orjson

WINDOW = 60_000
# The library's sizes for the accuracy that the standard job asks of ksketch.
KLL_K = 200
HLL_LG_K = 12
FREQUENT_LG_K = 10
SAMPLE_SIZE = 20


class SketchTable:
    def __init__(self):
        self.cells = {}
        self._published = {}

    def update(self, records):
        cells = self.cells
        for record in records:
            time = record["ts"]
            key = (time - time % WINDOW, record["endpoint"])
            latency, users, addresses, examples = cells.get(key) or self._open(key)
            latency.update(record["latency_ms"])
            users.update(record["user"])
            addresses.update(record["ip"])
            examples.update(record)

    def total(self):
        return sum(cell[0].n for cell in self.cells.values())

    def changed(self):
        """The key and value of each summary that has changed since the last call."""
        for key, cell in self.cells.items():
            if self._published.get(key) != cell[0].n:
                self._published[key] = cell[0].n
                yield orjson.dumps(key), orjson.dumps(_summary(*key, *cell))

    def _open(self, key):
        self.cells[key] = (
            datasketches.kll_doubles_sketch(KLL_K),
            datasketches.hll_sketch(HLL_LG_K, datasketches.HLL_8),
            datasketches.frequent_strings_sketch(FREQUENT_LG_K),
            datasketches.var_opt_sketch(SAMPLE_SIZE),
        )
        return self.cells[key]


def _summary(start, endpoint, latency, users, addresses, examples):
    top = addresses.get_frequent_items(datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES)[:10]
    return {
        "window": {"start": datetime.fromtimestamp(start / 1000, UTC)},
        "group": {"endpoint": endpoint},
        "count": latency.n,
        "metrics": {
            "latency": {"count": latency.n, "quantiles": latency.get_quantiles([0.5, 0.9, 0.99])},
            "top_ips": {"count": addresses.total_weight, "items": top},
            "examples": {"count": examples.n, "items": [record for record, _ in examples]},
        },
        "users": users.get_estimate(),
        "sketches": [
            b64encode(sketch).decode()
            for sketch in (latency.serialize(), users.serialize_compact(), addresses.serialize())
        ],
    }
