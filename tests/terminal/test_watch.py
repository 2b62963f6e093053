"""`ksketch watch` on real Kafka."""

import os
import re

import pytest

from harness.jobs import KSKETCH, ksketch
from harness.scenario import WorkerProcess

SUMMARIES = {"pages": {"group_by": ["page"], "metrics": {"users": {"type": "distinct", "field": "user"}}}}


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_watch_waits_for_the_job_and_follows_it(scenario, tmp_path, format):
    scenario.define(SUMMARIES, output={"format": format})
    scenario.create_topic(2)
    watch = WorkerProcess([*KSKETCH, "watch", scenario.job_file], tmp_path / "watch.log")
    try:
        watch.wait_for_log(scenario.job.summary_topic)
        scenario.produce([{"page": page, "user": user} for page, user in zip("aaaé", "xyxz", strict=True)])
        assert ksketch("run", scenario.job_file, "--until-end").returncode == 0
        watch.wait_for_log("page=a  count=3  users=2")
        watch.stop()
    finally:
        watch.kill()

    done = ksketch("watch", scenario.job_file, "--until-end", env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0
    assert sorted(re.findall(r"page=(\S+)  count=(\d+)", done.stdout)) == [(r"\xe9", "1"), ("a", "3")]


def test_until_end_of_a_job_that_never_ran(scenario):
    scenario.define(SUMMARIES)
    done = ksketch("watch", scenario.job_file, "--until-end")
    assert done.returncode == 1
    assert scenario.job.summary_topic in done.stderr
    assert "ksketch run" in done.stderr
