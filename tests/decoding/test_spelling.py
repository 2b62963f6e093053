"""In text and CSV, a value stays text where a number would lose its spelling."""

import gzip
import json

import pytest

from harness.jobs import make_job, run_locally
from ksketch.core.values import typed
from ksketch.decoding.expressions.plan import Plan
from ksketch.files.reader import as_read_from_file, read_payloads
from tests.support.commands import invoke

SUMMARIES = {"groups": {"group_by": "v"}, "all": {"metrics": {"m": {"type": "stats", "field": "v"}}}}
SPELLINGS = ["2.5", "2.50", "2.50", "3", "3.0", "+3", "03"]


@pytest.mark.parametrize("text", ["1.10", "1.0", "-0", "1e+5", "1.5E3", "007", "+1", "0.1000000000000000000001"])
def test_what_a_number_would_spell_otherwise_stays_text(text):
    assert typed(text) == text


@pytest.mark.parametrize("number", [0, -12, 1.1, 0.001, 1e-07, 10**25])
def test_a_number_in_its_own_spelling_is_a_number(number):
    assert typed(repr(number)) == number


@pytest.mark.parametrize("kind", ["logfmt", "csv", "csv with decimal commas"])
def test_spellings_are_separate_groups_and_are_all_measured(kind, tmp_path):
    if kind == "logfmt":
        job = make_job(SUMMARIES, input={"format": "text", "pattern": "logfmt"})
        text = "".join(f"v={each}\n" for each in SPELLINGS)
    else:
        job, text = make_job(SUMMARIES), "v;n\n" + "".join(f"{each};1\n" for each in SPELLINGS)
    (tmp_path / "data").write_text(text.replace(".", ",") if "commas" in kind else text)
    records, _, _ = run_locally(job, read_payloads(str(tmp_path / "data"), job.input, job.paths()))
    groups = {each["group"]["v"]: each["count"] for each in records if each["summary"] == "groups"}
    assert groups == {2.5: 1, "2.50": 2, 3: 1, "3.0": 1, "+3": 1, "03": 1}
    (measured,) = [each["metrics"]["m"] for each in records if each["summary"] == "all"]
    assert (measured["count"], measured["sum"]) == (7, 19.5)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(("data", "count"), [(b"status,n\n500,1\n200,1\n", 1), (b'{"status": 500}\n', 0)])
def test_a_quoted_number_matches_in_csv_but_not_in_json(data, count, pack, tmp_path):
    path = tmp_path / "data"
    path.write_bytes(pack(data))
    job = as_read_from_file(make_job({"s": {"where": {"field": "status", "equals": "500"}}}), str(path))
    _, _, ledger = run_locally(job, read_payloads(str(path), job.input, job.paths()))
    assert ledger.summarised == count


def test_csv_that_is_sent_to_kafka_gives_the_answer_of_the_file(scenario, tmp_path):
    failed = {"type": "share", "where": {"not": {"field": "status", "in": ["200", "404"]}}}
    scenario.define(
        {"s": {"where": {"field": "status", "prefix": "5"}, "group_by": "status"}, "t": {"metrics": {"m": failed}}}
    )
    (path := tmp_path / "rows.csv").write_text("status,n\n500,1\n200,1\n500,1\n")
    invoke("send", scenario.job_file, path)
    scenario.run_to_end()
    of_file = map(json.loads, invoke("run", scenario.job_file, "--file", path).stdout.splitlines())
    for records in (scenario.summaries(), of_file):
        by_name = {each["summary"]: each for each in records}
        assert (by_name["s"]["group"], by_name["s"]["count"]) == ({"status": 500}, 2)
        assert by_name["t"]["metrics"]["m"]["matched"] == 2


def test_only_a_quoted_number_makes_a_job_read_headers():
    def inputs(**test):
        return Plan(make_job({"s": {"where": {"field": "v", **test}}})).inputs

    assert inputs(equals=500) == inputs(equals="ok") == inputs(prefix="/api") == ["v"]
    assert inputs(equals="500") == inputs(prefix="5") == ["v", "$headers.ksketch-csv"]
