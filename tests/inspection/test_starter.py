"""The jobs that `init` writes for realistic data, and what they give when they run as they are."""

import gzip
import io
import json
import math
import random
import sys
import time
from collections import Counter, defaultdict

import pytest

from harness.jobs import ksketch
from ksketch.decoding.record import PlainRecord
from ksketch.errors import InputError
from ksketch.files.reader import read_payloads
from ksketch.inspection.detection import detect
from ksketch.inspection.starter import start_job
from ksketch.job import load_job, parse_job
from ksketch.runner.local import LocalRun
from tests.support import otlp, samples

ROUTES = {"/users/{id}", "/orders/{id}/items", "/health"}


class Started:
    def __init__(self, folder, content):
        path = folder / "data"
        path.write_bytes(content if isinstance(content, bytes) else "".join(f"{line}\n" for line in content).encode())
        self.text = start_job(None, str(path), {"bootstrap.servers": "localhost:1"}, None).text
        self.said = " ".join(self.text.replace("#", "").split())
        self.job = job = parse_job(self.text)
        (self.summary,) = job.summaries.values()
        run = LocalRun(job)
        writes = run.summarise_payloads(read_payloads(str(path), job.input, job.paths()))
        self.records = [json.loads(write.value) for write in writes if write.topic == job.summary_topic]
        self.count, self.dead_lettered = sum(each["count"] for each in self.records), run.ledger.dead_lettered
        self.measured = [each.field for each in self.summary.metrics.values() if each.type == "quantiles"]

    def total(self, metric, name):
        return sum(each["metrics"][metric][name] for each in self.records)


def as_json(events):
    return map(json.dumps, events)


def p99(values):
    return sorted(values)[math.ceil(0.99 * len(values)) - 1]


def check_traces(records, spans):
    cells = defaultdict(list)
    for span in spans:
        cells[span.resource.attributes["service.name"], span.start_time // (60 * 10**9)].append(span)
    assert len(records) == len(cells)
    records = sorted(records, key=lambda each: (each["group"]["service.name"], each["window"]["start"]))
    for record, ((service, _), own) in zip(records, sorted(cells.items()), strict=True):
        durations = [(span.end_time - span.start_time) / 1e6 for span in own]
        assert (record["group"], record["count"]) == ({"service.name": service}, len(own))
        assert record["metrics"]["duration_ms"]["quantiles"]["p99"]["value"] == pytest.approx(p99(durations))
        assert record["metrics"]["errors"]["share"] == pytest.approx(sum(not s.status.is_ok for s in own) / len(own))


@pytest.mark.parametrize("encoding", ["otlp_proto", "otlp_json"])
def test_traces_give_p99_and_error_share_by_service(tmp_path, encoding):
    spans, ending = otlp.shop_spans(300), b"\n" if encoding == "otlp_json" else b""
    requests = (otlp.ENCODINGS[encoding](otlp.traces_request(spans[at : at + 50])) for at in range(0, 300, 50))
    started = Started(tmp_path, b"".join(request + ending for request in requests))
    check_traces(started.records, spans)
    assert started.summary.metrics["top_name_by_duration_ms"].weight == "duration_ms"


def test_traces_in_a_topic(scenario, tmp_path):
    spans = otlp.shop_spans(300)
    scenario.create_topic(1)
    scenario.produce(otlp.traces_request(spans[at : at + 50]).SerializeToString() for at in range(0, 300, 50))
    scenario.job_file = tmp_path / "job.yaml"
    assert ksketch("init", scenario.topic, "--bootstrap", scenario.bootstrap, "-o", scenario.job_file).returncode == 0
    scenario.job = load_job(scenario.job_file)
    scenario.run_to_end()
    check_traces(scenario.summaries(), spans)


def test_otlp_logs_give_an_error_share(tmp_path):
    logs = [{"timestamp": otlp.TEN + n, "severity_number": 9 if n % 4 else 17, "body": "served"} for n in range(40)]
    started = Started(tmp_path, otlp.logs_request(*logs).SerializeToString())
    assert (started.summary.group_by, started.total("errors", "matched")) == (("service.name",), 10)


@pytest.mark.parametrize("sample", [samples.docker, samples.kubernetes, samples.containerd])
def test_container_logs_give_latency_by_route(tmp_path, sample, caplog):
    started = Started(tmp_path, sample())
    served = [request for index, request in enumerate(samples.requests()) if index % 20]
    health = [took for moment, path, _, took, _ in served if path == "/health" and moment.minute == 0]
    first = next(each for each in started.records if each["group"] == {"route": "/health"})
    assert first["metrics"]["latency_ms"]["quantiles"]["p99"]["value"] == pytest.approx(p99(health))
    assert {each["group"]["route"] for each in started.records} == {*ROUTES, None}
    assert started.total("errors", "matched") == sum(request[2] == 503 for request in served)
    assert started.count == 900 and not caplog.text


@pytest.mark.parametrize(
    ("sample", "measure"),
    [
        (samples.web, "latency_ms"),
        (samples.access_log, "bytes"),
        (samples.logfmt, "duration_ms"),
        (samples.java, "took_ms"),
    ],
)
def test_requests_give_routes_errors_and_the_worst_records(tmp_path, sample, measure):
    started = Started(tmp_path, sample())
    assert (started.measured, started.count) == ([measure], 900)
    assert {each["group"]["route"] for each in started.records} == ROUTES
    assert started.total("errors", "matched") == sum(request[2] == 503 for request in samples.requests())
    worst = started.records[0]["metrics"]["largest" if measure == "bytes" else "slowest"]
    assert worst["by"][0] == started.records[0]["metrics"][measure]["max"]
    assert ("stack trace" in started.said) == (started.dead_lettered > 0) == (sample is samples.java)


def test_heavy_hitters_are_weighted_and_arrays_are_counted_by_element(tmp_path):
    started = Started(tmp_path, samples.web())
    assert started.summary.metrics["top_client_ip_by_latency_ms"].weight == "latency_ms"
    assert started.records[0]["metrics"]["top_tags"]["items"][0]["item"] == "c"


@pytest.mark.parametrize(
    ("sample", "time", "group", "measured", "window", "count"),
    [
        (samples.orders, "ordertime", "country", ["total"], "7d", 600),
        (samples.meters, "t", "device_id", ["voltage"], "15m", 1200),
        (samples.geojson, "properties.time", "properties.net", ["properties.mag"], "1d", 300),
        (samples.gateways, "at", "$parent.device", ["temp"], "1m", 900),
        (samples.spans, "start_ns", "service", ["duration_ms"], "1m", 900),
        (samples.influx, "time", "host", ["usage_user"], "1m", 300),
        (samples.syslog, "time", "app", [], "1m", 200),
        (samples.kafka_server, "time", "level", [], "1m", 200),
        (samples.debezium, "__ts_ms", "status", ["quantity", "rate"], "1m", 300),
    ],
)
def test_what_is_dated_grouped_and_measured(tmp_path, caplog, sample, time, group, measured, window, count):
    started = Started(tmp_path, sample())
    assert (started.job.input.timestamp.field, started.summary.group_by, started.measured) == (time, (group,), measured)
    assert (started.summary.shape()["window size"], started.count, started.dead_lettered) == (window, count, 0)
    assert not caplog.text


def test_ids_epochs_counters_flags_and_rare_or_constant_fields_are_not_measured(tmp_path):
    chance = random.Random(1)
    events = [
        {"ts": 1_772_439_300 + n, "userid": chance.randrange(999), "accountNo": chance.randrange(999), "limit": 50}
        | {"seen": 1_772_000_000_000 + chance.randrange(10**8), "snowflake": chance.randrange(10**17, 10**19)}
        | {"odometer": 5000 + n * n, "cached": n % 2, "lat": chance.random(), "num_items": chance.randrange(9)}
        | ({"refund": chance.random()} if n % 10 == 0 else {})
        for n in range(200)
    ]
    started = Started(tmp_path, as_json(events))
    assert started.measured == ["num_items"] and "only grow: odometer." in started.said


def test_debezium_is_explained_and_its_advice_works(tmp_path):
    started = Started(tmp_path, samples.debezium())
    counts = Counter(json.loads(line)["op"] for line in samples.debezium())
    assert f"inserts: {counts['c']}, updates: {counts['u']}, deletes: {counts['d']}" in started.said
    assert "decimals in base64: price." in started.said and "price" not in started.job.paths()
    assert "`where: {field: __op, in: [c, r]}`" in started.said and "price: decimal(2)" in started.said
    edited = started.text.replace("types: {", "types: {price: decimal(2), ").replace("field: quantity", "field: price")
    job = parse_job(edited.replace("    group_by", "    where: {field: __op, in: [c, r]}\n    group_by"))
    writes = LocalRun(job).summarise_payloads(line.encode() for line in samples.debezium())
    prices = [json.loads(write.value)["metrics"]["quantity"] for write in writes]
    assert sum(each["count"] for each in prices) == counts["c"] and all(2 <= each["max"] < 300 for each in prices)


@pytest.mark.parametrize(
    ("pattern", "format"),
    [
        *((each, each) for each in ("%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%m.%d.%Y", "%d-%b-%y", "%Y%m%d%H", "%Y%m%d%H%M")),
        *((each, "auto") for each in ("%d.%m.%Y", "%d %b %Y", "%Y%m%d", "%Y-%m-%d %H:%M:%S")),
        (None, "spreadsheet"),
    ],
)
def test_the_format_of_dates_is_settled(tmp_path, pattern, format):
    def spell(moment):
        return moment.strftime(pattern) if pattern else moment.timestamp() / 86_400 + 25_569

    started = Started(tmp_path, samples.dated_csv(spell))
    assert (started.job.input.timestamp.format, started.count, started.measured) == (format, 120, ["Amount"])
    assert started.records[0]["window"]["start"] == "2026-03-02T00:00:00Z" and "in doubt" not in started.said


def test_dates_that_stay_in_doubt_take_the_closer_reading_and_say_so(tmp_path):
    started = Started(tmp_path, samples.dated_csv(lambda moment: f"{moment:%m/%d/%Y}", count=32))
    assert started.job.input.timestamp.format == "%m/%d/%Y" and "in doubt. The format may be %d/%m/%Y." in started.said


def test_events_that_name_their_time_differently(tmp_path):
    events = [{("ts", "created_at")[n % 2]: {"seconds": 1_772_439_300 + n}, "ms": n % 7} for n in range(40)]
    started = Started(tmp_path, as_json(events))
    assert ([each.field for each in started.job.input.timestamps], started.count) == (["ts", "created_at"], 40)


def test_a_batch_can_date_its_events(tmp_path):
    batches = [{"sent": 1_772_439_300 + n, "data": {"rows": [{"ms": n * k % 9} for k in range(30)]}} for n in range(30)]
    started = Started(tmp_path, as_json(batches))
    assert (started.job.input.events, started.job.input.timestamp.field) == ("data.rows", "$parent.$parent.sent")
    assert started.count == 900


def test_csv_is_not_taken_for_a_log_nor_text_for_csv(tmp_path):
    rows = [f"2026-03-02 08:00:{n:02} UTC,INFO,all is well here,{n % 7}" for n in range(40)]
    assert Started(tmp_path, ["Report of the day", "time,level,message,ms", *rows]).measured == ["ms"]
    assert Started(tmp_path, ["ms", *(str(n % 7) for n in range(40))]).measured == ["ms"]
    with pytest.raises(InputError, match=r"is plain text .* `format: text`"):
        Started(tmp_path, [f"worker {n} is ready, and waits" for n in range(40)])


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Köln–Süd"), ("latin-1", "Kö\x81n")])  # noqa: RUF001
def test_csv_that_is_not_utf8_gets_an_encoding_and_a_word_to_check_it_by(tmp_path, encoding, word):
    started = Started(tmp_path, ("city;total\n" + "".join(f"{word};{n % 7}\n" for n in range(9))).encode(encoding))
    assert started.records[0]["group"] == {"city": word} and started.count == 9
    assert f"read as {encoding}, in which it has 'K" in started.said


def test_deletes_with_only_a_key_are_left_out(tmp_path):
    def change(n):
        row = {"id": n, "placed": 1_772_439_300_000 + n, "amount": 5 + n % 3, "region": "eu"}
        sides = {"after": row} if n % 4 else {"before": {"id": n, "placed": 0, "amount": 0, "region": ""}}
        return sides | {"op": "c" if n % 4 else "d", "source": {}, "ts_ms": 1_772_439_300_000 + n}

    started = Started(tmp_path, as_json(map(change, range(1, 13))))
    assert (started.measured, started.count, started.total("amount", "min")) == (["amount"], 9, 5)
    assert "Deletes are left out" in started.said and "deletes: 3" in started.said


def test_a_change_whose_own_time_is_no_time(tmp_path):
    change = {"op": "c", "ts_ms": 1, "source": {}, "after": '{"size": 4, "at": {"$date": 1767225600000}}'}
    started = Started(tmp_path, as_json([change]))
    assert (started.job.input.timestamp.field, started.measured) == ("at", ["size"])


def test_epochs_and_dates_that_cannot_date_the_events_are_not_measured(tmp_path):
    chance, now = random.Random(1), int(time.time())
    events = [
        {"joined": now - chance.randrange(2 * 10**8), "ship_time": chance.choice([0, now * 1000 - n])}
        | {"due_date": chance.randrange(20_000, 20_600), "rating": chance.randrange(9)}
        for n in range(60)
    ]
    assert Started(tmp_path, as_json(events)).measured == ["rating"]


def test_rows_under_a_dated_header_are_the_events(tmp_path):
    header = {"table": "orders", "type": "INSERT", "database": "shop", "ts": 1_772_439_300_000}
    started = Started(tmp_path, as_json([header | {"data": [{"amount": "2.5"}, {"amount": "4"}]}]))
    assert (started.job.input.timestamp.field, started.measured, started.count) == ("$parent.ts", ["amount"], 2)


def test_a_single_route_is_still_the_group(tmp_path):
    started = Started(tmp_path, as_json({"uri": f"/items/{n}", "ip": f"10.0.0.{n % 9}"} for n in range(60)))
    assert started.records[0]["group"] == {"route": "/items/{id}"}


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_a_log_on_standard_input(monkeypatch, pack):
    stream = io.BufferedReader(io.BytesIO(pack("\n".join(samples.kafka_server()))))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    starter = start_job(None, "-", {"bootstrap.servers": "localhost:1"}, None)
    assert starter.events == 200 and "group_by: [level]" in starter.text


@pytest.mark.parametrize(
    ("value", "options", "events"),
    [
        (gzip.compress(b'{"a": 1}\n{"a": 2}\n', mtime=0), {}, 2),
        (b'"{\\"a\\": 1}"', {}, 1),
        (b'{"a": 1}\0', {}, 1),
        (b"cpu,host=a load=1\ncpu,host=b load=2", {"format": "influx"}, 2),
        (b"<14>1 2026-03-02T08:00:00Z host app 7 - - a=1 b=2 c=3", {"format": "text", "pattern": "syslog"}, 1),
        (b"level=info took=3", {"format": "text", "pattern": "logfmt"}, 1),
    ],
)
def test_framings_in_a_topic(value, options, events):
    found, decoded = detect([PlainRecord(value, 0)], None)
    assert (found, len(decoded)) == (options, events)


@pytest.mark.parametrize(
    ("value", "headers", "advice"),
    [
        (b"\3\0" + bytes(range(200, 230)), None, "Glue"),
        (b"\2\4ab", [("__value_schema_id", b"\0\0\0\0\7")], "--registry"),
        (b"hello there", None, "format: text"),
        (b"\xc1\xff", None, "Cannot tell"),
    ],
)
def test_records_that_cannot_be_read_get_advice(value, headers, advice):
    with pytest.raises(InputError, match=advice):
        detect([PlainRecord(value, 0, _headers=headers)], None)


ODD_NAMES = [
    *("url", "log", "status", "level", "time", "latency", "message", "user", "tags", "error", "start", "end", "route"),
    *(
        "a.b",
        "$x",
        "@t",
        "in",
        "null",
        "1m",
        "it's",
        'a"b\\',
        "x\ny: ${Z}",
        "a[0]",
        "a[*]",
        "é ✓",
        "",
        " ",
        "#",
        "__op",
    ),
]


def odd_column(chance, depth):
    """A function from an event's number to a value."""
    if depth and chance.random() < 0.35:
        columns = {name: odd_column(chance, depth - 1) for name in chance.sample(ODD_NAMES, chance.randint(1, 6))}
        wrap = chance.choice([dict, dict, json.dumps, lambda inner: [inner] * 6])
        return lambda n: wrap({name: column(n) for name, column in columns.items()})
    return chance.choice(
        [
            *(lambda n: n, lambda n: n * 37 % 11 / 2, lambda n: [200, 500][n % 2], lambda n: 1_772_439_300 + n),
            *(lambda n: f"/a/{n}", lambda n: f"{n % 7}ms", lambda n: ["info", "error", "true"][n % 3]),
            *(lambda n: f"{n % 9 + 1}/3/26", lambda n: ["a", "b"], lambda n: f"GET /{n % 2} ms={n % 5} in=a"),
            lambda n: [None, True, "", 10**400, -1e308, [], {}, "{"][n % 8],
        ]
    )


@pytest.mark.parametrize("rounds", [25, pytest.param(600, marks=pytest.mark.slow)])
def test_any_json_gives_a_job_that_runs(tmp_path, rounds):
    chance = random.Random(rounds)
    for _ in range(rounds):
        columns = {name: odd_column(chance, 2) for name in chance.sample(ODD_NAMES, chance.randint(1, 6))}
        events = [{name: column(n) for name, column in columns.items()} for n in range(chance.choice([1, 3, 24]))]
        started = Started(tmp_path, as_json(events))
        assert started.count >= len(events), started.text


def test_durations_in_a_message_are_measured_whatever_their_unit(tmp_path):
    spelt = ["250µs", "12 ms", "1.5s", "1m30s"]
    lines = [f"2026-03-02 08:00:{n:02},123 - app.{'ab'[n % 2]} - INFO - done in {spelt[n % 4]}" for n in range(40)]
    started = Started(tmp_path, lines)
    extremes = {
        each["group"]["logger"]: [each["metrics"]["took_ms"][end] for end in ("min", "max")] for each in started.records
    }
    assert extremes == {"app.a": [0.25, 1500], "app.b": [12, 90_000]}
