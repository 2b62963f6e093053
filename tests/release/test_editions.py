"""A running job moves from the release to today's code, and on to edition 2, on real Kafka."""

import json
import shutil
import threading
import uuid
from collections import Counter
from contextlib import ExitStack, contextmanager
from datetime import datetime

import pytest

from harness.scenario import QUICK_FAILOVER, WorkerProcess, wait_for
from ksketch.subscriber.records import SummaryRecord, decoder
from tests.release.cluster import Cluster
from tests.release.long_job import LongJob
from tests.release.product import Product

HOUR = 3_600_000


class Deployment:
    """A job, and its workers of any version."""

    def __init__(self, bootstrap, folder, cleanup, kafka):
        self.cluster, self.name = Cluster(bootstrap), f"editions-{uuid.uuid4().hex[:10]}"
        self.job = LongJob(self.cluster, folder, self.name, kafka=QUICK_FAILOVER | kafka, output={"every": "300ms"})
        self.cluster.create(self.job.input, 4)
        self.workers, self._folder, self._cleanup = [], folder, cleanup

    def start(self, product, *flags, file=None):
        command = [*product.command, "run", file or self.job.file, *flags]
        self.workers.append(WorkerProcess(command, self._folder / f"worker-{len(self.workers)}.log"))
        self._cleanup.callback(self.workers[-1].kill)
        return self.workers[-1]

    @contextmanager
    def under_load(self):
        stopping = threading.Event()

        def feed():
            while not stopping.wait(0.3):
                self.job.send(60, late=1)

        feeder = threading.Thread(target=feed)
        feeder.start()
        try:
            yield
        finally:
            stopping.set()
            feeder.join()

    def wait_for_work(self, *workers):
        """Until these workers share both stages, and an event that is sent after that is published."""

        def logs():
            return "\n".join(worker.log for worker in self.workers)

        def shared(group):
            found = self.cluster.admin.describe_consumer_groups([group])[group]
            members = [] if found.exception() else found.result().members
            return len(members) == len(workers) and all(each.assignment.topic_partitions for each in members)

        # A worker that was killed stays in its groups for a while, and could pass for one that is still starting.
        wait_for(lambda: all(worker.log.count("stage took") >= 2 for worker in workers), logs)
        wait_for(lambda: shared(self.name) and shared(f"{self.name}-merge"), logs)
        sent = self.job.made
        wait_for(lambda: any((each["metrics"]["ids"]["max"] or 0) > sent for each in self.job.newest().values()), logs)
        assert all(worker.process.poll() is None for worker in workers), logs()

    def stored_versions(self):
        stored = self.cluster.read(f"{self.name}-partials") + self.cluster.read(f"{self.name}-state")
        return {each.value()[0] for each in stored if each.value()}

    def check_folded_hours(self):
        """Hours that began before the job folded are marked as incomplete. The others must be exact."""
        expected, found = Counter(), Counter()
        for message in self.cluster.read(self.job.input):
            if (message.value() or b"").startswith(b"{") and (event := json.loads(message.value()))["keep"]:
                expected[event["ts"] // HOUR * HOUR, event["g"]] += event["id"]
        for record in self.cluster.newest(f"{self.name}-summaries-1h").values():
            if record["summary"] == "tumbling" and record["complete"]:
                start = int(datetime.fromisoformat(record["window"]["start"]).timestamp()) * 1000
                found[start, record["group"]["g"]] += record["metrics"]["ids"]["sum"]
        assert found and found.items() <= expected.items()


@pytest.fixture
def deploy(bootstrap, tmp_path):
    with ExitStack() as cleanup:
        yield lambda **kafka: Deployment(bootstrap, tmp_path, cleanup, kafka)


def any_sketch(record, name):
    return decoder(SummaryRecord)(json.dumps(record).encode()).metrics[name].sketch()


def roll_to_edition_2(deployment, product, running):
    """Runs the two files side by side. Each worker is killed once, so that each restores the other's state."""
    job = deployment.job
    first_file = shutil.copy(job.file, job.file.with_name("first.yaml"))
    product.output("upgrade", job.file)
    second = deployment.start(product)
    deployment.wait_for_work(running, second)
    second.kill()
    deployment.wait_for_work(running)
    second = deployment.start(product)
    deployment.wait_for_work(running, second)
    running.kill()
    first = deployment.start(product, file=first_file)
    deployment.wait_for_work(first, second)
    first.stop()
    return second


def finish_in_edition_2(deployment, product, worker):
    deployment.job.send(4000, late=8)
    worker.stop()
    product.output("run", deployment.job.file, "--until-end")
    deployment.job.check(product, any_sketch)
    deployment.check_folded_hours()
    # The history from before the upgrade is in no fold, and readers must still find it.
    (ever,), (windows,) = (
        product.json_lines("query", deployment.job.file, summary, "--format", "json")
        for summary in ("ever", "tumbling")
    )
    assert (windows["count"], windows["metrics"]["ids"]["sum"]) == (ever["count"], ever["metrics"]["ids"]["sum"])
    assert deployment.cluster.read(f"{deployment.name}-live")
    assert deployment.cluster.own_settings(f"{deployment.name}-summaries")["cleanup.policy"] == "compact"


def test_workers_of_both_editions_overlap(deploy, product):
    deployment = deploy()
    with deployment.under_load():
        first = deployment.start(product)
        deployment.wait_for_work(first)
        product.output("upgrade", deployment.job.file)
        second = deployment.start(product)
        deployment.wait_for_work(first, second)
        first.stop()
    finish_in_edition_2(deployment, product, second)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("kafka", [{}, {"client.id": "ours"}], ids=["default client id", "own client id"])
def test_from_the_release_to_edition_2(deploy, product, kafka):
    deployment, release = deploy(**kafka), Product.released()
    with deployment.under_load():
        old = deployment.start(release)
        deployment.wait_for_work(old)

        too_early = deployment.start(product)
        assert too_early.wait() == 1 and "1 running worker(s) of an older ksketch" in too_early.log
        assert "of an older ksketch" in product.output("check", deployment.job.file)
        assert deployment.stored_versions() == {1}
        deployment.wait_for_work(old)

        old.kill()
        new = deployment.start(product)
        deployment.wait_for_work(new)

        too_late = deployment.start(release)
        assert too_late.wait() == 1 and "Upgrade this worker" in too_late.log
        last = roll_to_edition_2(deployment, product, new)
    finish_in_edition_2(deployment, product, last)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_an_old_worker_that_meets_new_partials_loses_nothing(deploy, product):
    """The state is still the release's, so the old worker gets as far as joining both groups."""
    deployment, release = deploy(), Product.released()
    job = deployment.job
    job.send(2000, late=8)
    release.output("run", job.file, "--until-end")
    job.send(1000, late=8)
    release.output("run", job.file, "--until-end", "--role", "sketch")
    job.send(1000, late=8)
    product.output("run", job.file, "--until-end", "--role", "sketch")
    with deployment.under_load():
        old = deployment.start(release)
        assert old.wait() == 1 and "a record of the partials topic" in old.log
    product.output("run", job.file, "--until-end")
    job.check(product)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_an_old_merge_stage_alone_keeps_a_new_worker_out(deploy, product):
    deployment = deploy()
    deployment.start(Product.released(), "--role", "merge").wait_for_log("The merge stage took")
    new = deployment.start(product, "--role", "sketch")
    assert new.wait() == 1 and "of an older ksketch" in new.log and not deployment.stored_versions()


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_release_reads_what_edition_1_publishes_today(deploy, product):
    deployment, release = deploy(), Product.released()
    deployment.job.send(3000, late=8)
    product.output("run", deployment.job.file, "--until-end")
    assert len(deployment.cluster.topics(deployment.name)) == 5, "the input, and the four topics of the release"
    for summary in ("tumbling", "zoned", "ever"):
        question = ("query", deployment.job.file, summary, "--format", "json")
        (theirs,), (ours,) = release.json_lines(*question), product.json_lines(*question)
        assert theirs["count"] == ours["count"] > 0 and theirs["metrics"]["ids"]["sum"] == ours["metrics"]["ids"]["sum"]
