"""Small files in the shapes that common producers write."""

import json

import fastavro

NOON = 1_767_614_400_000
"""2026-01-05T12:00:00Z"""


def write_payloads(folder):
    def lines(name, events):
        (folder / name).write_text("".join(json.dumps(each) + "\n" for each in events))

    event = {"specversion": "1.0", "id": "7", "type": "order.placed", "source": "/shop", "data": {}}
    (folder / "cloudevent.json").write_text(json.dumps(event | {"time": "2026-01-05T12:00:09.1234Z"}, indent=2))
    schema = {"type": "struct", "fields": [{"field": "host", "type": "string"}, {"field": "load", "type": "double"}]}
    lines("connect.jsonl", [{"schema": schema, "payload": {"host": "north", "load": 0.75}}])
    row, source = {"id": 4, "price": 9.5}, {"connector": "postgresql", "table": "orders", "ts_ms": NOON}
    for name, before, after, op in (("create", None, row, "c"), ("delete", row, None, "d")):
        change = {"before": before, "after": after, "source": source, "op": op, "ts_ms": NOON}
        lines(f"debezium-{name}.jsonl", [{"schema": None, "payload": change}])
    lines(
        "dotted-keys.jsonl",
        [{"@timestamp": f"2026-01-05T12:00:0{n}.5Z", "service.name": "shop", "message": f"step {n}"} for n in range(3)],
    )
    fields = [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "line", "type": "string"},
        {"name": "delay", "type": ["null", "int"]},
    ]
    with (folder / "trains.avro").open("wb") as file:
        trains = [{"time": NOON + n, "line": "AB"[n % 2], "delay": n if n % 5 else None} for n in range(200)]
        fastavro.writer(file, {"type": "record", "name": "Train", "fields": fields}, trains, codec="deflate")
