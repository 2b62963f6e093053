"""Derived fields and filters in a whole job: where they can stand, their warnings, and edits to them."""

import pytest

from harness.jobs import make_job, payload, run_locally
from ksketch.decoding.fields import examine, field_warnings
from ksketch.decoding.record import PlainRecord
from ksketch.errors import StateError
from ksketch.job.summary import stored_summary
from tests.support.audits import audit_locally

START = 1_767_607_200_000
FIELDS = {"log": "json(log)", "page": "route(log.url)", "ms": "duration_ms(log.took)", "at": "time(log.time) + 1"}
METRICS = {
    "ms": {"type": "stats", "field": "ms", "weight": "two"},
    "errors": {"type": "share", "where": "log.status >= 500"},
    "pairs": {"type": "distinct", "fields": ["page", "log.status"]},
    "slowest": {"type": "sample", "method": "largest", "by": "ms", "size": 1, "fields": ["page", "ms"]},
    "tags": {"type": "heavy_hitters", "field": "log.tags[*]"},
}


def line(url, status, took, seconds=0):
    return {
        "log": payload(
            {"url": url, "status": status, "took": took, "time": START + seconds * 1000, "tags": ["a", status]}
        ).decode()
    }


def records_of(events):
    return [PlainRecord(payload(event), offset, "in") for offset, event in enumerate(events)]


def warnings_of(job, events):
    return list(field_warnings(job, examine(job, records_of(events))))


def test_a_derived_field_stands_wherever_a_path_does_and_the_audit_agrees():
    summary = {"group_by": "page", "window": "1m", "where": 'page != "/health"', "metrics": METRICS}
    job = make_job({"s": summary}, input={"fields": FIELDS | {"two": 2}, "timestamp": "at"})
    events = [
        line("/u/1", 200, "10ms"),
        line("/u/2?a", 503, "1.5s"),
        line("/u/3", 200, "slow"),
        line("/health", 200, "1s"),
    ]
    (record,), letters, ledger = run_locally(job, [*events, {"log": "plain text"}])
    metrics = record["metrics"]
    assert (record["group"], record["window"]["start"]) == ({"page": "/u/{id}"}, "2026-01-05T10:00:00Z")
    assert (ledger.summarised, ledger.filtered, len(letters)) == (3, 1, 1)
    assert (metrics["ms"]["sum"], metrics["ms"]["invalid"], metrics["errors"]["matched"]) == (3020, 1, 1)
    assert metrics["slowest"]["items"][0]["value"] == {"page": "/u/{id}", "ms": 1500}
    assert (metrics["pairs"]["estimate"], metrics["tags"]["items"][0]["estimate"]) == (2, 3)
    assert job.paths() == ["log"] and len(audit_locally(job, events)) > 15


def test_a_missing_field_passes_no_expression_but_the_opposite_of_any_mapping():
    filters = {"expression": "not v > 1", "mapping": {"not": {"field": "v", "gt": 1}}, "mixed": [{"not": "v > 1"}, "w"]}
    job = make_job({name: {"where": where} for name, where in filters.items()})
    records, _, _ = run_locally(job, [{"v": 0, "w": 0}, {"v": 2, "w": 1}, {"w": 1}])
    assert {each["summary"]: each["count"] for each in records} == {"expression": 1, "mapping": 2, "mixed": 1}


@pytest.mark.parametrize("test", [{"equals": "500"}, {"in": ["500", "404"]}, {"prefix": "5"}, {"equals": 500}])
def test_in_text_a_quoted_number_matches(test):
    job = make_job({"s": {"where": {"field": "status", **test}}}, input={"format": "text", "pattern": "logfmt"})
    (record,), _, _ = run_locally(job, [b"status=500", b'status="500"', b"status=200"])
    assert record["count"] == 2


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"v": "statsu + 1"}, "The field 'statsu' is in none of the 2 events sampled. Did you mean 'status'?"),
        (
            {"v": "took * 2"},
            "The derived field 'v' is invalid in 2 of the 2 events sampled. It is made from 'took' (such",
        ),
        ({"v": "extract(took, 'x')"}, "The derived field 'v' is missing in all 2 events sampled."),
        ({"v": "lower(took)"}, "The field 'v' is measured, but 2 of 2 values sampled are not numbers"),
        ({"vv": "status"}, "The field 'v' is in none of the 2 events sampled. Did you mean 'vv'?"),
        ({"v": "duration_ms(took)", "unused": "absent"}, None),
    ],
)
def test_warnings_understand_derived_fields(fields, warning):
    job = make_job({"s": {"metrics": {"m": {"type": "stats", "field": "v"}}}}, input={"fields": fields})
    found = warnings_of(job, [{"status": 200, "took": "5ms"}] * 2)
    assert [each[: len(warning)] for each in found] == ([warning] if warning else [])


def test_a_filter_that_matches_nothing_draws_a_warning(caplog):
    job = make_job({"never": {"where": {"field": "status", "equals": "200"}}, "late": {"where": "status == 500"}})
    events = [{"status": 200}] * 600 + [{"status": 500}]
    assert warnings_of(job, events) == [
        "The filter of 'never' matches none of the 601 events sampled: 'status' has values such as 200, 500."
    ]
    run_locally(job, events)
    assert caplog.messages == ["The filter of 'never' matches none of the events: 'status' has values such as 200."]


def edited(before, after):
    def summary(fields, where="page != '/'", metrics=("ms",)):
        definition = {"where": where, "metrics": {name: {"type": "stats", "field": name} for name in metrics}}
        return make_job({"s": definition}, input={"fields": fields}).summaries["s"]

    return summary(**after).succeeding("s", stored_summary("s", summary(**before).definition()))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"ns": "b", "ms": "ns / 1e6", "page": "route(url)"},
            "metric 'ms' of .* derived field 'ns' was 'a' and is now 'b'",
        ),
        ({"ns": "a", "ms": "ns / 1e6", "page": "url"}, "The summary 's' .* derived field 'page' was 'route"),
        ({"page": "route(url)"}, "derived field 'ms' was 'ns / 1e6' and is now None"),
    ],
)
def test_another_meaning_of_a_field_does_not_merge_with_the_stored_one(fields, message):
    with pytest.raises(StateError, match=message):
        edited({"fields": {"ns": "a", "ms": "ns / 1e6", "page": "route(url)"}}, {"fields": fields})


def test_another_spelling_or_a_field_that_only_new_metrics_use_merges():
    before = {"fields": {"ms": "ns / 1e6"}, "where": {"field": "status", "gte": 500}}
    after = {"fields": {"ms": "(ns/1000000)", "kb": "size / 1000"}, "where": "status >= 500", "metrics": ("ms", "kb")}
    assert set(edited(before, after).metrics) == {"ms", "kb"}
    renamed = edited(before, before | {"fields": {"ms": "us / 1e3", "new": "ms"}, "metrics": ("new",)})
    assert renamed.definition()["derived"] == {"ms": {"ms": "ns / 1e6"}, "new": {"ms": "us / 1e3", "new": "ms"}}


def test_a_summary_that_uses_no_derived_field_is_stored_as_before():
    where = {"and": [{"field": "a", "in": [1]}, {"not": {"field": "b", "exists": True}}]}
    job = make_job({"s": {"where": where}}, input={"fields": {"unused": "1"}})
    assert job.summaries["s"].definition() == {"where": where}


@pytest.mark.parametrize(("first_with_v", "examined"), [(0, 5), (20, 21)])
def test_a_run_examines_batches_only_until_it_has_found_every_field(first_with_v, examined):
    batches = [[{"v": 1} if index >= first_with_v else {}] * 100 for index in range(30)]
    job = make_job({"s": {"group_by": "v"}})
    findings = examine(job, records_of(batches), briefly=True)
    assert findings.records == examined and not list(field_warnings(job, findings))
