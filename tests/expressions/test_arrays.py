"""Arrays: `[*]` in a metric, nested events with `$parent`, `input.transform`, and the limits on all of them."""

import itertools
import subprocess
import sys

import pytest

from harness.jobs import job_text, make_job, payload, run_locally
from ksketch.decoding.fields import examine, field_warnings
from ksketch.decoding.record import PlainRecord
from ksketch.errors import JobFileError
from ksketch.job import load_job, parse_job
from tests.support.audits import audit_locally
from tests.support.commands import invoke

_MODULES = (f"transform_{number}" for number in itertools.count())


def reasons(letters):
    return [dict(letter.headers)["ksketch.reason"] for letter in letters]


def groups(records):
    return {tuple(each["group"].values()): each["count"] for each in records}


def test_each_element_is_sketched_and_each_event_counts_once():
    metrics = {
        "stats": {"type": "stats", "field": "v[*]", "weight": "w"},
        "quantiles": {"type": "quantiles", "field": "v[*]"},
        "top": {"type": "heavy_hitters", "field": "v[*]"},
        "distinct": {"type": "distinct", "field": "v[*]"},
        "sample": {"type": "sample", "method": "bottom_k", "field": "v[*]", "size": 20},
    }
    job = make_job({"s": {"metrics": metrics}})
    events = [{"v": v, "w": 2} for v in ([1, 2, 2], [None, "x", "4.0"], 5, ["x"], [None], [], None)] + [{"v": [9]}]
    (record,), _, _ = run_locally(job, events)
    found = record["metrics"]
    counts = {name: (each["count"], each["missing"], each["invalid"]) for name, each in found.items()}
    assert (counts["stats"], counts["quantiles"], counts["top"]) == ((3, 4, 1), (4, 3, 1), (5, 3, 0))
    assert (found["stats"]["sum"], found["quantiles"]["max"], found["distinct"]["estimate"]) == (28, 9, 6)
    assert sorted(str(item["value"]) for item in found["sample"]["items"]) == ["1", "2", "2", "4.0", "5", "9", "x", "x"]
    assert audit_locally(job, events)


@pytest.mark.parametrize(
    ("field", "total"), [("o[*].l[*].n", 7), ("o[*].l[0].n", 5), ("m[*][*]", 6), ("o[0].l[*].n", 3)]
)
def test_elements_of_nested_arrays(field, total):
    event = {"o": [{"l": [{"n": 1}, {"n": 2}]}, {}, {"l": [{"n": 4}, 8]}], "m": [[1, 2], [], [3]]}
    (record,), _, _ = run_locally(make_job({"s": {"metrics": {"m": {"type": "stats", "field": field}}}}), [event])
    assert (record["metrics"]["m"]["sum"], record["metrics"]["m"]["count"]) == (total, 1)


BATCHES = {
    "host": "h",
    "body": {
        "batches": [
            {"app": "a", "items": [{"n": 1}, {"n": 2}]},
            {"app": "empty"},
            {"app": "null", "items": None},
            {"app": "b", "items": {"n": 3}},
        ]
    },
}


@pytest.mark.parametrize("path", ["body.batches[*].items[*]", "body.batches[*].items"])
@pytest.mark.parametrize("document", [BATCHES, [BATCHES]])
def test_nested_events_read_the_objects_around_them(path, document):
    summary = {"group_by": ["$parent.app", "host", "$parent.absent"], "metrics": {"m": {"type": "sample"}}}
    job = make_job({"s": summary}, input={"events": path, "fields": {"host": "$parent.$parent.$parent.host"}})
    records, _, _ = run_locally(job, [document])
    assert groups(records) == {("a", "h", None): 2, ("b", "h", None): 1}
    assert sorted(item["value"]["n"] for each in records for item in each["metrics"]["m"]["items"]) == [1, 2, 3]
    assert all(list(item["value"]) == ["n"] for each in records for item in each["metrics"]["m"]["items"])


def test_a_field_of_the_parent_is_suggested():
    job = make_job({"s": {"group_by": "table"}}, input={"events": "rows"})
    records = [PlainRecord(payload({"table": "t", "rows": [{"v": 1}]}), 0)]
    (warning,) = field_warnings(job, examine(job, records))
    assert warning.endswith("Did you mean '$parent.table'?")


@pytest.mark.parametrize("grouped_by", ["n", "$parent.n"])
def test_records_whose_events_cannot_be_found(grouped_by):
    job = make_job({"s": {"group_by": grouped_by}}, input={"events": "a[*].b[*]"})
    _, letters, ledger = run_locally(job, [{}, {"a": [{"c": []}]}, {"a": [{"b": [1]}]}, {"a": []}, {"a": [{"b": []}]}])
    assert [reason[-10:] for reason in reasons(letters)] == ["is missing", "is missing", "of objects"]
    assert ledger.filtered == 2


def job_with_transform(folder, code, function="split", **sections):
    module = next(_MODULES)
    (folder / f"{module}.py").write_text(code)
    text = job_text(
        {"s": {"group_by": "v"}}, input={"transform": f"{module}:{function}", "fields": {"v": "v * 2"}}, **sections
    )
    return parse_job(text, folder=folder)


def test_a_transform_turns_a_record_into_events(tmp_path):
    code = """
import itertools
def split(value, record):
    if value == "many":
        return ({"v": 0} for _ in itertools.count())
    if value in (None, 7):
        return value
    return ({"v": 10 // each + record.offset()} for each in value)
"""
    job = job_with_transform(tmp_path, code, limits={"events": 5})
    records, letters, ledger = run_locally(job, [[1, 2], [5, 0], b"null", 7, "many"])
    assert groups(records) == {(20,): 1, (10,): 1} and ledger.filtered == 1
    assert reasons(letters) == [
        "input.transform raised ZeroDivisionError: integer division or modulo by zero",
        "input.transform must give a dict, several dicts, or None",
        "more than 5 events: see limits.events",
    ]


def test_a_transform_may_take_the_value_alone(tmp_path):
    records, _, _ = run_locally(job_with_transform(tmp_path, "def split(value): return {'v': value['a']}"), [{"a": 2}])
    assert groups(records) == {(4,): 1}


@pytest.mark.parametrize(
    ("code", "function", "message"),
    [
        ("def split(value): ...", "splt", r"\.py has no function splt. Did you mean 'split'"),
        ("def split(): ...", "split", "takes the value"),
        ("def split(:", "split", "raised SyntaxError.*line 1"),
        ("import absent_module", "split", "raised ModuleNotFoundError.*absent_module"),
        ("", "a.b", "module:function"),
    ],
)
def test_a_wrong_transform_is_an_error_in_the_job_file(tmp_path, code, function, message):
    with pytest.raises(JobFileError, match=rf"line \d+: input.transform: .*{message}"):
        job_with_transform(tmp_path, code, function).require_transform()


def test_only_commands_that_read_the_input_need_the_transform(tmp_path):
    (path := tmp_path / "job.yaml").write_text(job_text({"s": {}}, input={"transform": "absent_module:split"}))
    assert load_job(path).input.transform == "absent_module:split" and str(tmp_path) not in sys.path
    for command in (["check", path, "--offline"], ["run", path], ["run", path, "--workers", "2"]):
        with pytest.raises(JobFileError, match=r"line \d+: .*no module absent_module\. Put it beside the job file"):
            invoke(*command)


def test_edition_1_counts_as_many_events_as_fit_in_a_record():
    job = make_job({"s": {}})
    assert job.edition == 1 and job.limits.events >= job.limits.record_size


def test_a_record_past_a_limit_is_a_dead_letter_as_a_whole():
    summary = {"metrics": {"m": {"type": "stats", "field": "$parent.v[*]"}}}
    job = make_job({"s": summary}, input={"events": "e"}, limits={"events": 6})
    shapes = [(6, 1), (2, 3), (7, 0), (3, 3)]
    events = [{"e": [{}] * events, "v": [1] * elements} for events, elements in shapes]
    (record,), letters, _ = run_locally(job, events)
    assert (record["count"], record["metrics"]["m"]["sum"]) == (8, 12)
    assert reasons(letters) == [
        "more than 6 events: see limits.events",
        "more than 6 elements for a field with [*]: see limits.events",
    ]
    assert audit_locally(job, events)


def test_a_field_of_the_parent_may_not_be_nested_too_deeply():
    job = make_job({"s": {"group_by": "$parent.v"}}, input={"events": "e"})
    _, letters, _ = run_locally(job, [b'{"e": [{}], "v": %b}' % (b"[" * 600 + b"]" * 600)])
    assert reasons(letters) == ["nested too deeply: see limits.depth"]


UNDER_A_CAP = """
import gzip, resource
from harness.jobs import make_job, run_locally

def refused(value, field="v", **options):
    summary = {"metrics": {"m": {"type": "distinct", "field": field}}}
    job = make_job({"s": summary}, input=options, edition=2)
    (letter,) = run_locally(job, [value])[1]
    print(dict(letter.headers)["ksketch.reason"])

def array(element, length):
    return b"[" + element + (b"," + element) * (length - 1) + b"]"

run_locally(make_job({"s": {}}), [{}])
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 100 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
refused(gzip.compress(array(b'{"v":1}', 1_000_000), 1))
refused(b'{"a":%b}' % array(b'{"b":%b}' % array(b'{"v":1}', 1000), 1000), events="a[*].b[*]")
refused(b'{"e":%b,"v":%b}' % (array(b"{}", 20_000), array(b"1", 20_000)), "$parent.v[*]", events="e")
refused(b'{"e":%b,"v":"%b"}' % (array(b"{}", 20_000), b"x" * 4_000_000), "$parent.v", events="e")
"""


def test_huge_records_are_refused_in_little_time_and_memory(pytestconfig):
    command = [sys.executable, "-c", UNDER_A_CAP]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=pytestconfig.rootpath)
    assert done.returncode == 0, done.stderr
    limits = [line.partition("limits.")[2].partition(",")[0] for line in done.stdout.splitlines()]
    assert limits == ["events", "events", "record_size", "record_size"]
