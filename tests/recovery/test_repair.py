"""`repair` and `reset`."""

import threading

import pytest

from harness.scenario import Scenario, wait_for
from harness.traffic import SUMMARIES
from ksketch.errors import LostStateError, StateError, UsageError
from ksketch.kafka.admin import Admin
from ksketch.kafka.topics import prepare_topics
from ksketch.operations.groups import count_members
from ksketch.recovery.stopped_job import catch_up, editing, for_commands
from ksketch.runner.worker import Worker

YEAR = 365 * 86_400_000


def recreate(job, topic, partitions, config=None):
    job.delete_topic(topic)
    job.scenario.create_topic(partitions, topic, config)


def lose_state_records(job):
    topic = job.job.state_topic
    job.scenario.set_config(topic, "cleanup.policy", "delete")
    job.expire(topic)
    job.scenario.set_config(topic, "cleanup.policy", "compact")


LOSSES = {
    "the state is deleted": lambda job: job.delete_topic(job.job.state_topic),
    "unmerged partials expire": lambda job: job.expire(job.job.partials_topic),
    "the partials are recreated": lambda job: recreate(job, job.job.partials_topic, 2),
    "the state loses records": lose_state_records,
    "the state is recreated larger": lambda job: recreate(job, job.job.state_topic, 3, {"cleanup.policy": "compact"}),
    "a batch cannot be read": lambda job: job.write(job.job.partials_topic, b"\x03" + bytes(60)),
}
EVERY_LOSS = [name if index < 2 else pytest.param(name, marks=pytest.mark.slow) for index, name in enumerate(LOSSES)]


@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_a_job_that_lost_its_state_stops_and_is_repaired_exactly(running, loss):
    job = running(late_every=20)
    job.count(600)
    job.traffic.send(300)
    job.run("sketch")
    LOSSES[loss](job)
    with pytest.raises(LostStateError, match=r"-(state|partials)'.*`ksketch repair`") as refusal:
        job.run()
    assert "reset" not in str(refusal.value)
    assert "Aborted" in job.command("repair", typed="n\n")
    assert "minutes: counted again from the job's start on" in job.command("repair", typed="y\n")
    assert "Nothing that is stored stops the job" in job.command("repair")
    job.count(300)
    job.check()


def test_after_ctrl_c_in_a_reset_no_run_claims_to_have_reached_the_end(running, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    job = running()
    job.count(30)
    monkeypatch.setattr("ksketch.recovery.new_state._recreate_topics", interrupt)
    assert "To finish, run the command again" in job.command("reset", "--keep-summaries", "--yes")
    with pytest.raises(LostStateError, match="A repair of this job was cut short"):
        job.run()


def test_history_whose_input_is_gone_outlasts_a_loss_of_the_state(running):
    job = running()
    job.count(900)
    job.expire(job.scenario.topic, through=100)
    job.delete_topic(job.job.state_topic)
    assert "ever: could not be counted again" in job.command("repair", "--yes")
    job.count(300)
    assert job.published() == (job.traffic.counts, +job.traffic.sums)
    assert job.published(job.job.fold_topic("1d"))[0] == job.traffic.expected_in("1d")[0]
    assert job.ledger() == job.traffic.ledger


@pytest.mark.parametrize("under_a_worker", [False, True])
def test_a_recreated_input_is_refused_and_then_read_from_its_start(running, under_a_worker):
    job = running()
    job.count(600)

    def replace_input():
        recreate(job, job.scenario.topic, 2)
        job.scenario.producer = Scenario(job.scenario.bootstrap, job.scenario.folder).producer
        job.scenario.await_partitions(2)
        job.traffic.send(1000)

    if under_a_worker:
        with job.worker() as failures:
            replace_input()
            wait_for(lambda: failures)
    else:
        replace_input()
        job.set_offsets({0: 200, 1: 200})
    with pytest.raises(StateError, match=r"deleted and created again.*`ksketch repair`"):
        job.run()
    assert "go on from its start" in job.command("repair", "--yes")
    job.run()
    job.check(audit=False)
    with pytest.raises(UsageError, match="was recreated"):
        job.command("rebuild", "ever")


def test_a_watermark_that_the_first_release_left_a_year_ahead_is_taken_back(running, caplog):
    job = running()
    job.count(500)
    topics = prepare_topics(Admin(job.connection), job.job)
    with editing(job.connection, topics, catch_up(job.connection, topics)) as edit:
        for checkpoint in edit.checkpoints:
            checkpoint.watermark = job.connection.clock.now() + YEAR
        edit.commit()
    job.count(100)
    assert "ahead of the clock" in caplog.text and "ahead of the clock" in job.command("status")
    job.command("repair", "--yes")
    late_before = sum(each["late"] for each in job.scenario.summaries())
    job.count(300)
    assert sum(each["late"] for each in job.scenario.summaries()) == late_before
    job.check()


def test_a_reset_that_keeps_the_summaries_can_change_the_partitions(running):
    job = running(late_every=20)
    job.count(600)
    job.expire(job.scenario.topic)
    job.define(output={"partitions": 1})
    job.command("reset", "--keep-summaries", "--yes")
    job.check(audit=False)
    job.count(600)
    job.check(audit=False)
    assert Admin(job.connection).partition_counts([job.job.state_topic]) == {job.job.state_topic: 1}


def test_a_reset_keeps_the_summaries_of_another_job_in_its_topic(running):
    job = running(edition=1)
    job.count(300)
    other = job.job.model_copy(
        update={
            "name": f"{job.job.name}-2",
            "output": job.job.output.model_copy(update={"topic": job.job.summary_topic}),
        }
    )
    Worker(other, until_end=True).run()
    assert f"the job's summaries in {job.job.summary_topic}" in job.command("reset", "--yes")
    assert {each["job"] for each in job.scenario.summaries()} == {other.name}
    assert job.published()[0] == job.traffic.counts


def test_repair_says_what_only_the_user_can_mend(running):
    job = running()
    with pytest.raises(UsageError, match="has never run"):
        job.command("repair")
    job.count(100)
    job.define({"minutes": SUMMARIES["minutes"] | {"window": "5m"}})
    with pytest.raises(StateError, match="its window size was '1m'"):
        job.command("repair", "--yes")


def test_a_command_waits_for_one_that_was_killed_and_is_no_static_member(running):
    job = running(kafka={"group.instance.id": "the-worker"})
    job.count(100)
    wait_for(lambda: not any(count_members(Admin(job.connection), job.job).values()))
    killed = for_commands(job.connection).member("merge", job.job.merge_group, lambda _: None)
    killed.subscribe([job.job.partials_topic])
    wait_for(lambda: killed.consume(1, 0.1) is not None and killed.assignment())
    threading.Timer(1, killed.close).start()
    # Taken for a worker, it would have left the open windows alone.
    assert "from the job's start on" in job.command("rebuild", "minutes")
    job.command("rebuild", "ever")
    job.check()


def test_a_job_that_has_read_nothing_has_no_place_to_keep(running):
    job = running()
    prepare_topics(Admin(job.connection), job.job)
    job.command("reset", "--keep-summaries", "--yes")
    job.count(100)
    job.check()
    job.delete_group()
    for topic in (job.job.state_topic, job.job.partials_topic):
        job.delete_topic(topic)
    with pytest.raises(StateError, match="Neither the job's state nor its group's offsets"):
        job.command("reset", "--keep-summaries", "--yes")
