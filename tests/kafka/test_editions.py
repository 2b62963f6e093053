"""Edition 2's defaults, its topics and their retention, on real Kafka."""

import json

import pytest

from harness.jobs import ksketch
from tests.release.cluster import Cluster

SUMMARIES = {"minutes": {"window": "1m"}, "ever": {}}
DATED = {"timestamp": "ts"}
GOOD, BAD = {"ts": 1_700_000_000}, {"time": 1_700_000_000}


def test_a_missing_input_topic_is_an_error_until_send_creates_it(scenario):
    scenario.create_topic(1, scenario.topic + "s")
    scenario.define(SUMMARIES, edition=2)
    for command in ("check", "run"):
        refused = ksketch(command, scenario.job_file)
        assert refused.returncode == 1 and f"Did you mean '{scenario.topic}s'?" in refused.stderr
    assert list(Cluster(scenario.bootstrap).topics(scenario.name)) == [scenario.topic + "s"]
    assert ksketch("send", scenario.job_file, "-", input="{}\n").returncode == 0
    assert ksketch("check", scenario.job_file).returncode == 0


@pytest.mark.parametrize(("edition", "option"), [(2, {}), (1, {"require_readable": True})])
def test_a_new_job_that_can_read_nothing_stops_and_loses_nothing(scenario, edition, option):
    scenario.create_topic(2)
    scenario.produce([None, None] + [BAD] * 50)
    scenario.define(SUMMARIES, edition=edition, input=DATED | option)
    refused = ksketch("run", scenario.job_file, *["--until-end"] * (edition == 2))
    assert refused.returncode == 1 and "such as: the timestamp field 'ts' is missing" in refused.stderr
    assert scenario.ledger().dead_lettered == 0 and not scenario.read(scenario.job.dead_letter_topic)

    scenario.define(SUMMARIES, edition=edition, input={"timestamp": "time"} | option)
    scenario.run_to_end()
    assert scenario.totals() == {"minutes": 50, "ever": 50}
    # The job is new no longer, so a run that meets only bad records goes on.
    scenario.produce([GOOD] * 500)
    scenario.run_to_end()
    assert scenario.ledger().dead_lettered == 500


@pytest.mark.parametrize(("edition", "option"), [(1, {}), (2, {"require_readable": False})])
def test_otherwise_it_warns_and_goes_on(scenario, edition, option):
    scenario.create_topic(1)
    scenario.produce([BAD] * 5)
    scenario.define(SUMMARIES, edition=edition, input=DATED | option)
    log = scenario.run_to_end().log
    assert "5 records could not be read" in log and "then run `ksketch replay`" in log
    assert len(scenario.read(scenario.job.dead_letter_topic)) == 5


def test_junk_at_the_start_of_a_readable_topic_does_not_stop_it(scenario):
    scenario.create_topic(1)
    scenario.produce([BAD] * 2000 + [GOOD] * 10)
    # With so little memory the first commit comes before the good records.
    scenario.define(SUMMARIES, edition=2, input=DATED, limits={"sketch_memory": "10KB"})
    scenario.run_to_end()
    assert (scenario.ledger().dead_lettered, scenario.totals()["ever"]) == (2000, 10)


def test_history_gets_a_retention_only_when_the_file_asks(scenario):
    cluster, topic = Cluster(scenario.bootstrap), f"{scenario.name}-summaries"
    scenario.create_topic(1)
    scenario.produce([GOOD] * 10)
    scenario.define(SUMMARIES, input=DATED)
    scenario.run_to_end()
    settings = cluster.own_settings(topic)
    assert ksketch("upgrade", scenario.job_file).returncode == 0
    assert f"{topic} keeps its records for ever, as it did" in ksketch("check", scenario.job_file).stdout
    scenario.run_to_end()
    assert cluster.own_settings(topic) == settings

    scenario.define(SUMMARIES, edition=2, input=DATED, output={"keep": {"windows": "3d"}})
    assert f"`run` will make {topic} delete records after 3d" in ksketch("check", scenario.job_file).stdout
    assert cluster.own_settings(topic) == settings
    scenario.run_to_end()
    assert cluster.own_settings(topic)["retention.ms"] == str(3 * 86_400_000)
    assert "will make" not in ksketch("check", scenario.job_file).stdout


def test_status_and_reset_know_the_topics_of_an_earlier_job_file(scenario):
    scenario.create_topic(1)
    scenario.produce([GOOD] * 10)
    scenario.define(SUMMARIES, edition=2, input=DATED)
    scenario.run_to_end()
    made = scenario.job.own_topics
    scenario.define(SUMMARIES, input=DATED)
    found = {
        each["topic"]: each
        for each in json.loads(ksketch("status", scenario.job_file, "--format", "json").stdout)["topics"]
    }
    assert found.keys() == set(made) and len(made) == 9
    assert [topic for topic in made if found[topic]["in_job_file"]] == scenario.job.own_topics
    assert [found[f"{scenario.name}-{end}"]["kept"] for end in ("summaries", "summaries-1h", "live")] == [
        "7d",
        "90d",
        "10m",
    ]
    assert "90d (from an earlier job file)" in ksketch("status", scenario.job_file).stdout
    assert ksketch("reset", scenario.job_file, "--yes").returncode == 0
    assert list(Cluster(scenario.bootstrap).topics(scenario.name)) == [scenario.topic]


def test_someone_else_s_topic_is_neither_written_nor_deleted(scenario):
    cluster = Cluster(scenario.bootstrap)
    theirs = [f"{scenario.name}-{end}" for end in ("in", "index", "live")]
    for topic in theirs:
        scenario.create_topic(1, topic)
    cluster.send(theirs[2], [b"theirs"])
    scenario.define(
        SUMMARIES, edition=2, output={"index": False, "keep": {"windows": "forever", "1h": "never", "1d": "never"}}
    )
    for command in ("check", "run"):
        assert (
            f"{theirs[2]!r}, which holds records that are not the job's" in ksketch(command, scenario.job_file).stderr
        )
    assert ksketch("reset", scenario.job_file, "--yes").returncode == 0
    assert list(cluster.topics(scenario.name)) == theirs
