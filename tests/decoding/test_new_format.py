"""An input format that is one added file and one line in the registry."""

import json
from pathlib import Path

import yaml

from harness.jobs import job_text, ksketch
from harness.scenario import CHECKOUT
from tests.support.extended import PACKAGE, extended

TOY = (Path(__file__).parent / "toy_format.py").read_text()
LINE = '"query_string": InputFormat("query_string", lines=True),'


def with_the_toy(folder):
    registry = (PACKAGE / "job" / "input_formats.py").read_text().replace('    "text":', f'    {LINE}\n    "text":')
    return extended(folder, {"decoding/query_string.py": TOY, "job/input_formats.py": registry})


def test_a_format_is_sent_detected_and_summarised(scenario, tmp_path):
    env, job_file, log = with_the_toy(tmp_path), tmp_path / "toy.yaml", tmp_path / "requests.log"
    scenario.define({"s": {"metrics": {"ms": {"type": "stats", "field": "ms"}}}}, input={"format": "msgpack"})
    job_file.write_text(scenario.job_file.read_text().replace("msgpack", "query_string"))
    scenario.create_topic(1)
    log.write_text("user=ann&ms=10\nuser=bo&ms=20\nnonsense\n")

    def output(*arguments):
        done = ksketch(*arguments, env=env, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    output("send", job_file, log)
    output("run", job_file, "--until-end")
    assert json.loads(output("query", job_file, "s", "--format", "json"))["metrics"]["ms"]["sum"] == 30
    assert [letter.value() for letter in scenario.read(scenario.job.dead_letter_topic)] == [b"nonsense"]
    output("init", scenario.topic, "--bootstrap", scenario.bootstrap, "--output", "found.yaml")
    assert yaml.safe_load((tmp_path / "found.yaml").read_text())["input"]["format"] == "query_string"


def test_messages_follow_from_the_registry(tmp_path):
    (job_file := tmp_path / "job.yaml").write_text(job_text({"s": {}}, input={"format": "querystring"}))
    message = ksketch("check", job_file, "--offline", env=with_the_toy(tmp_path)).stderr
    assert "protobuf, query_string, text. Did you mean 'query_string'?" in message


def test_the_guide_has_this_recipe():
    guide = (CHECKOUT / "docs" / "contributing.md").read_text()
    assert LINE in guide and TOY[TOY.index("def value_decoder") :] in guide
