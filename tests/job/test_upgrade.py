"""`ksketch upgrade` adds what it must to a job file, and touches nothing else."""

import json

import pytest

from harness.jobs import ksketch, make_job
from ksketch.errors import JobFileError, StateError
from ksketch.inspection.upgrade_notes import notes
from ksketch.job import load_job
from ksketch.job.editions import METRIC_DEFAULTS
from ksketch.job.upgrade import plan_upgrade, save, upgrade_text

HEAD = "«edition: 2\n»name: web\ninput: {topics: [in]}\nsummaries:\n  s:\n    metrics:\n"
# What stands in «» is what the upgrade adds.
FILES = {
    "comments and spacing": "# Ours.\n\n"
    + HEAD
    + "      m:   { type: quantiles,  field: 'x'«, method: kll» }  # why\n",
    "a block": HEAD + "      m:\n        type: quantiles # q\n«        method: kll\n»        field: x\n",
    "no last line break": HEAD + "      m:\n        field: x\n        type: quantiles«\n        method: kll»",
    "a folded type": HEAD
    + "      m:\n        «method: kll\n        »type: >-\n          quantiles\n        field: x\n",
    "a trailing comma": HEAD + "      m: {type: quantiles,\n          field: x,« method: kll,» # }\n      }\n",
    "an empty value": HEAD + "      m: {type: quantiles, field: x, step:«, method: kll» }\n",
    "variables": HEAD + "      ${M:-m}: {type: quantiles, field: ${F:-a,b}«, method: kll»} # $${X} ${UNSET}\n",
    "stated methods": HEAD
    + "      m: {type: quantiles, field: x, method: ddsketch}\n      n: {type: stats, field: x}\n",
    "aliases": HEAD + "      m: &m {type: quantiles, field: &f x«, method: kll»}\n      n: *m\n"
    "      o: {type: quantiles, field: *f«, method: kll»}\n",
    "merge keys": HEAD + "      m: &m {type: quantiles, field: x«, method: kll»}\n"
    "      n:\n        «method: kll\n        »<<: *m\n  t:\n    <<: {metrics: {m: *m}}\n",
    "an indented document": "%YAML 1.2\n---\n  «edition: 2\n  »name: web\n  input: {topics: in}\n"
    "  summaries: {s: {}}\n...\n",
    "typed input": "«edition: 2\n»name: web\ninput: {topics: in, envelope: debezium«, logical_types: false»}\n"
    "summaries: {s: {}}\n",
    "json": '{«"edition": 2, »"name": "web", "input": {"topics": "in"}, "summaries": {"s": {"metrics": '
    '{"m": {"type": "quantiles", "field": "x"«, "method": "kll"»}}}}}',
}
PLAIN = FILES["a block"]


def before(marked):
    return "".join(piece.split("»")[-1] for piece in marked.split("«"))


def after(marked):
    return marked.replace("«", "").replace("»", "")


@pytest.fixture(autouse=True)
def one_changed_default(monkeypatch):
    monkeypatch.setitem(METRIC_DEFAULTS, 2, {"quantiles": {"method": "even_odd"}})


@pytest.mark.parametrize("line_break", ["\n", "\r\n", "\r"], ids=["LF", "CRLF", "CR"])
@pytest.mark.parametrize("marked", FILES.values(), ids=FILES)
def test_only_what_is_needed_is_added(marked, line_break):
    marked = marked.replace("\n", line_break)
    assert upgrade_text(before(marked), "job", {}).new_text == after(marked)
    assert upgrade_text(after(marked), "job", {}).new_text == after(marked)


def test_a_stated_edition_is_replaced_where_it_stands():
    text = before(PLAIN) + "edition:  1  # old\n"
    assert upgrade_text(text, "job", {}).new_text.endswith("field: x\nedition:  2  # old\n")


def test_any_default_that_differs_is_pinned(monkeypatch):
    monkeypatch.setitem(METRIC_DEFAULTS, 2, {"quantiles": {"epsilon": 0.001, "delta": 0.01, "quantiles": [0.5]}})
    upgrade = upgrade_text(before(PLAIN), "job", {})
    assert {pin.option: pin.value for pin in upgrade.pins} == {"epsilon": 0.01, "quantiles": [0.5, 0.9, 0.99]}
    assert upgrade.new.summaries["s"].definition() == upgrade.old.summaries["s"].definition()


def test_no_retention_is_asked_for():
    assert not upgrade_text(before(PLAIN), "job", {}).new.states("output", "keep")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("edition: ${E:-1}\n" + before(PLAIN), "line 1: the edition is a variable"),
        (before(PLAIN).replace("[in]", "[web-live]"), "(?s)would not load.*would read 'web-live'.*unchanged"),
        (
            before(HEAD) + "      m: &m {type: quantiles, field: x}\n      n: {<<: *m, type: stats}\n",
            "(?s)would not load.*n.method: unknown key.*by hand",
        ),
    ],
)
def test_what_cannot_be_upgraded_is_refused(text, message):
    with pytest.raises(JobFileError, match=message):
        upgrade_text(text, "job", {})


def test_a_pattern_that_matches_a_new_topic_rules_out_a_rolling_restart():
    upgrade = upgrade_text(before(PLAIN).replace("[in]", "['^web-']"), "job", {})
    assert "Stop every worker that has the old file" in notes(upgrade, "job")["Next"][-1]


@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["bare", "BOM"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_the_file_keeps_its_encoding_mode_and_link(tmp_path, encoding, mark):
    real, link = tmp_path / "real.yaml", tmp_path / "link.yaml"
    real.write_bytes((mark + before(PLAIN) + "# é\n").encode(encoding))
    real.chmod(0o640)
    link.symlink_to(real)
    save(link, plan_upgrade(link).new_text)
    assert real.read_bytes() == (mark + after(PLAIN) + "# é\n").encode(encoding)
    assert real.stat().st_mode & 0o777 == 0o640 and link.is_symlink() and len(list(tmp_path.iterdir())) == 2


def test_variables_need_be_set_only_where_their_value_matters(tmp_path):
    path = tmp_path / "job.yaml"
    path.write_text(before(PLAIN) + "kafka: {sasl.password: ${NO_SUCH_PASSWORD}}\n")
    assert plan_upgrade(path).new_text.endswith("${NO_SUCH_PASSWORD}}\n")
    path.write_text(before(PLAIN) + "    window: ${NO_SUCH_WINDOW}\n")
    with pytest.raises(JobFileError, match="NO_SUCH_WINDOW is not set"):
        plan_upgrade(path)


def test_the_command(tmp_path):
    path = tmp_path / "job.json"
    path.write_text(text := json.dumps(json.loads(before(FILES["json"])) | {"kafka": {"sasl.password": "hunter2"}}))
    dry = ksketch("upgrade", path, "--dry-run")
    assert dry.returncode == 0 and '+ {"edition": 2, ' in dry.stdout and path.read_text() == text
    said = ksketch("upgrade", path).stdout
    assert json.loads(path.read_text())["edition"] == load_job(path).edition == 2
    assert all(topic in said for topic in load_job(path).own_topics[4:]) and "hunter2" not in said + dry.stdout
    changed_at = path.stat().st_mtime_ns
    assert "already" in ksketch("upgrade", path).stdout and path.stat().st_mtime_ns == changed_at


def test_an_edition_that_is_changed_by_hand_is_named_as_the_cause():
    summaries = {"s": {"metrics": {"m": {"type": "quantiles", "field": "x"}}}}
    first, second = (make_job(summaries, edition=edition).summaries["s"] for edition in (1, 2))
    with pytest.raises(StateError, match=r"'kll' in edition 1.*write `method: kll`.*ksketch upgrade.*new name"):
        second.succeeding("s", first)
    with pytest.raises(StateError, match=r"write `method: even_odd` in it\. To use 'kll'"):
        first.succeeding("s", second)
