"""Workers that die, freeze, join and leave. After each fault the counts are exact and the ledger balances."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import faulty_worker
from harness.faulty_worker import STEPS, STRUCK
from harness.scenario import wait_for
from harness.traffic import Traffic
from ksketch.runner.worker import Worker

ROLES = ["sketch", "merge"]


def strike(traffic, role, step, signal_name):
    """Builds up some state, then lets a faulty worker meet more records. Returns that worker."""
    traffic.send(1000)
    traffic.scenario.run_to_end()
    traffic.send(1000)
    worker = traffic.scenario.start(launcher=faulty_worker.launcher(role, step, signal_name))
    worker.wait_for_log(STRUCK)
    traffic.send(1000)
    return worker


# "begun" leaves less behind than "offsets_sent", and "written" leaves an open transaction as "half_written" does.
@pytest.mark.parametrize(
    "step", [pytest.param(step, marks=pytest.mark.slow) if step in ("begun", "written") else step for step in STEPS]
)
@pytest.mark.parametrize("role", ROLES)
def test_sigkill_at_each_step_of_a_commit(scenario, traffic, role, step):
    assert strike(traffic, role, step, "SIGKILL").wait() == -signal.SIGKILL
    scenario.run_to_end()
    traffic.check()


@pytest.mark.parametrize("step", ["half_written", "committed"])
def test_in_edition_2_a_replay_keeps_windows_folds_and_late_parts_exact(scenario, step):
    traffic = Traffic(scenario, step=60_000, late_every=41)
    traffic.define(edition=2)
    scenario.create_topic(4)
    assert strike(traffic, "merge", step, "SIGKILL").wait() == -signal.SIGKILL
    scenario.run_to_end()
    traffic.check()
    for fold in ("1h", "1d"):
        topic = scenario.job.fold_topic(fold)
        assert traffic.published(topic) == traffic.expected_in(fold)
        assert any(summary["final"] for summary in scenario.summaries(topic=topic))


@pytest.mark.parametrize(
    ("step", "transaction_timeout"),
    [
        ("offsets_sent", 5000),
        # The transaction outlives the session, so only the group can fence the zombie.
        ("begun", 60_000),
        pytest.param("written", 5000, marks=pytest.mark.slow),
        pytest.param("committed", 5000, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("role", ROLES)
def test_a_frozen_worker_wakes_after_another_took_over(scenario, traffic, role, step, transaction_timeout):
    traffic.define(kafka={"transaction.timeout.ms": 5000})
    other = "merge" if role == "sketch" else "sketch"
    scenario.start("--role", other)
    traffic.send(1000)
    traffic.define(kafka={"transaction.timeout.ms": transaction_timeout})
    zombie = scenario.start("--role", role, launcher=faulty_worker.launcher(role, step, "SIGSTOP"))
    zombie.wait_for_log(STRUCK)
    successor = scenario.start("--role", role)
    traffic.send(1000)
    traffic.verify()
    zombie.thaw()
    traffic.send(1000)
    scenario.wait_for_members_of(role, 2)
    successor.stop()
    traffic.send(1000)
    traffic.verify()
    assert any(
        sign in zombie.log for sign in ("aborted", "put off", "resumes from its last commit", "lost its partitions")
    )


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_workers_join_and_leave_and_outnumber_the_partitions(scenario, protocol):
    traffic = Traffic(scenario)
    traffic.define(kafka={"group.protocol": protocol}, output={"partitions": 2})
    scenario.create_topic(2)
    workers = []
    for count in (1, 2, 3):
        workers.append(scenario.start())
        wait_for(lambda count=count: traffic.send(100) and len(scenario.members()) == count)
    scenario.wait_for_members(3)
    assert scenario.members() == scenario.members(scenario.job.merge_group) == [0, 1, 1]
    for worker in workers[:2]:
        traffic.send(500)
        worker.stop()
    traffic.send(500)
    traffic.verify()


def test_workers_join_and_leave_during_a_restore(scenario, traffic):
    """An open transaction on the state topic holds the restore for as long as the test needs."""
    traffic.send(2000)
    scenario.run_to_end()
    blocker = scenario.open_transaction(scenario.job.state_topic, range(3))
    leaver = scenario.start()
    traffic.send(1000)
    wait_for(lambda: scenario.members(scenario.job.merge_group) == [3] and scenario.ledger().read == 3000)
    scenario.start()
    leaver.stop()
    assert "merge stage took" not in scenario.logs().partition("worker-1")[2]
    blocker.abort_transaction(30)
    traffic.verify()


def test_each_stage_alone_runs_until_the_end(scenario, traffic):
    traffic.send(1000)
    assert scenario.start("--role", "sketch", "--until-end").wait() == 0
    assert (scenario.ledger(), scenario.summaries()) == (traffic.ledger, [])
    assert scenario.start("--role", "merge", "--until-end").wait() == 0
    assert traffic.published() == (traffic.counts, traffic.sums)


def test_stopping_commits_what_was_read_and_leaves_the_groups(scenario, traffic):
    traffic.define(output={"every": "1h"})
    traffic.send(1000)
    worker = Worker(scenario.job)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(worker.run)
        try:
            wait_for(lambda: worker.merge and worker.merge.health.joined)
            wait_for(lambda: sum(cursor.offset for cursor in list(worker.sketch.stage.cursors.values())) == 1000)
            assert scenario.ledger().read == 0
        finally:
            worker.stop()
        running.result()
    assert scenario.ledger() == traffic.ledger
    assert scenario.members() == scenario.members(scenario.job.merge_group) == []
