"""What a user sees of ksketch with no broker, as facts to record or to compare."""

import base64
import json
import socket

from tests.release.pinned import PINS
from tests.release.traffic import EVERY_METHOD, KEPT, START, encoded, event, write_job

SUMMARIES = {
    "minutes": {"group_by": ["g"], "window": "1m", "where": KEPT, "metrics": EVERY_METHOD},
    "hopping": {"window": {"size": "3m", "every": "2m"}},
    "days": {"window": {"size": "1d", "zone": "Europe/Paris"}},
    "capped": {"group_by": ["keep"], "max_groups": 1},
}


def names(product, folder):
    return product.probe("names")


def sketches(product, folder):
    return product.probe("sketches", PINS / "pickles.json")


def commands(product, folder):
    return product.probe("commands")


def options(product, folder):
    return product.probe("options")


def summaries(product, folder):
    """So few events that the sketches are exact, and each field has one right value."""
    moments = [START + number * 2000 for number in range(45)] + [START + 48 * 60_000] * 4
    (folder / "events.jsonl").write_bytes(b"\n".join(encoded(event(*each) for each in enumerate(moments))))
    job = write_job(folder, "pinned", "unused.invalid:9092", SUMMARIES)
    records = product.json_lines("run", job, "--file", folder / "events.jsonl")
    return record_facts(records) | {"records": sorted(map(title, records))}


def exit_codes(product, folder):
    (folder / "bad.yaml").write_text("name: web\n")
    (folder / "bad.jsonl").write_text('{"no": "time"}\n')
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        job = write_job(folder, "pinned", f"127.0.0.1:{closed.getsockname()[1]}", SUMMARIES)
        cases = {
            "--version": ["--version"],
            "an unknown command": ["frobnicate"],
            "a bad flag value": ["run", job, "--role", "neither"],
            "flags that exclude each other": ["run", job, "--file", "-", "--workers", 2],
            "a missing job file": ["run", folder / "absent.yaml"],
            "an invalid job file": ["check", folder / "bad.yaml", "--offline"],
            "a valid job file": ["check", job, "--offline"],
            "a file with no readable record": ["run", job, "--file", folder / "bad.jsonl"],
            "no broker": ["run", job],
        }
        return {name: product.run(*arguments).returncode for name, arguments in cases.items()}


OBSERVATIONS = [names, sketches, commands, options, summaries, exit_codes]


def title(record):
    marks = [mark for mark in ("overflow", "late") if record[mark]]
    start = record["window"]["start"] if record["window"] else "all time"
    return " ".join([record["summary"], start, json.dumps(record["group"]), *marks])


def record_facts(records):
    facts = {}
    for record in map(steady, records):
        facts |= {f"{title(record)} {name}": metric for name, metric in record.pop("metrics").items()}
        facts[title(record)] = record
    return facts


def steady(record):
    """A summary record in which whatever chance or timing decides is replaced by its shape."""
    record = record | {"metrics": {name: _steady_metric(name, each) for name, each in record["metrics"].items()}}
    for field in {"revision", "checkpoint"} & record.keys():
        record[field] = shape(record[field])
    if record.get("late"):
        record["part"] = "not 0" if record["part"] else 0
    return record


def _steady_metric(name, metric):
    metric = dict(metric)
    if "sketch" in metric:
        metric["sketch"] = "base64" if base64.b64decode(metric["sketch"], validate=True) else "empty"
    by_chance = {"frugal": ["quantiles"], "trailing_zeros": ["estimate", "lower", "upper"]}.get(name, [])
    metric |= {field: shape(metric[field]) for field in by_chance}
    if metric["type"] == "sample" and "items" in metric:
        metric["items"] = [shape(item | {"value": type(item["value"])}) for item in metric["items"]]
    if metric["type"] == "heavy_hitters" and "items" in metric:
        # The estimate may lie anywhere within its bounds.
        metric["items"] = [i | {"estimate": i["lower"] <= i["estimate"] <= i["upper"]} for i in metric["items"]]
    return metric


def shape(value):
    """The JSON types in a value. A list's first element stands for all."""
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    if isinstance(value, list):
        return [shape(each) for each in value[:1]]
    kind = value if isinstance(value, type) else type(value)
    return {int: "number", float: "number", str: "text", bool: "boolean", dict: "object", type(None): None}[kind]
