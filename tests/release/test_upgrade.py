"""Today's worker goes on from where the release stopped, on real Kafka."""

import signal
import uuid
from contextlib import ExitStack

import pytest

from harness.release import release_command
from harness.scenario import QUICK_FAILOVER, WorkerProcess, wait_for
from tests.release.cluster import Cluster
from tests.release.golden_topics import load_topics
from tests.release.long_job import SUMMARIES, LongJob


def test_the_golden_topics(product, bootstrap, tmp_path):
    job = load_topics(Cluster(bootstrap), tmp_path)
    before = job.newest()
    drafts = {key: record for key, record in before.items() if not record["final"]}
    assert {record["summary"] for record in drafts.values()} == set(SUMMARIES)
    assert all(any(record[mark] for record in before.values()) for mark in ("final", "late", "overflow"))
    (status,) = product.json_lines("status", job.file, "--format", "json")
    published = next(record["count"] for record in before.values() if record["summary"] == "ever")
    assert status["lag"] > 0 and status["ledger"]["summarised"] > published, "unread input, and unmerged partials"

    job.send(1000, late=8)
    product.output("run", job.file, "--until-end")
    job.check(product)
    after = job.newest()
    assert all(after[key]["final"] for key, record in drafts.items() if record["window"])
    product.output("audit", job.file, "--summary", "hopping", "--summary", "zoned")


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name)
def test_the_release_hands_over_its_running_job(product, bootstrap, tmp_path, ending):
    cluster, name = Cluster(bootstrap), f"handover-{uuid.uuid4().hex[:10]}"
    job = LongJob(cluster, tmp_path, name, kafka=QUICK_FAILOVER, output={"every": "300ms"})
    cluster.create(job.input, 2)

    def feed_until(condition, worker):
        def fed():
            job.send(50, late=2)
            return f"{name}-summaries" in cluster.topics(name) and condition(job.newest().values())

        wait_for(fed, lambda: worker.log)

    with ExitStack() as cleanup:
        old = WorkerProcess([*release_command(), "run", job.file], tmp_path / "release.log")
        cleanup.callback(old.kill)
        feed_until(lambda records: any(each["late"] for each in records), old)
        job.send(2000, late=8)
        old.process.send_signal(ending)
        assert old.wait() == (0 if ending == signal.SIGTERM else -ending)

        sent_to_the_release = job.made
        new = WorkerProcess([*product.command, "run", job.file], tmp_path / "today.log")
        cleanup.callback(new.kill)
        feed_until(lambda records: any(each["metrics"]["ids"]["max"] > sent_to_the_release for each in records), new)
        new.stop()
    product.output("run", job.file, "--until-end")
    job.check(product)
