"""What the simulation has found. A seed finds other things once the code changes, so each is staged here."""

import pytest

from harness.model.faults import Fault
from harness.simulation.episode import Episode
from harness.simulation.mistakes import MISTAKES, Mistakes
from harness.simulation.operator import Operator
from harness.simulation.plan import INPUT, Shape
from ksketch.errors import ClusterError, UsageError
from ksketch.kafka.admin import Admin
from ksketch.kafka.failures import explained
from ksketch.kafka.topics import prepare_topics
from ksketch.recovery.new_state import make_state_anew
from ksketch.recovery.rebuild import rebuild
from ksketch.recovery.repair import repair
from ksketch.recovery.stopped_job import catch_up


@pytest.fixture
def staged(monkeypatch):
    """Runs an episode, with all its checks, whose one mistake is this function. No faults strike in it."""

    def run(mistake, **plan):
        episode = Episode(0, mistakes=["staged"])
        episode.deploy(**plan)

        def without_faults(_):
            episode.cluster.faults.density = 0
            mistake(episode)

        monkeypatch.setitem(MISTAKES, "staged", without_faults)
        episode.run()

    return run


def time_out(episode, call):
    episode.cluster.faults.choose = lambda name, _: Fault.TIMEOUT if name == call else None


def start(episode, command):
    connection, process = episode.build.connect(episode.job, episode.cluster), episode.cluster.process("command")

    def work():
        with explained(connection):
            return command(episode.job, connection)

    process.start(work)
    return process


def pause_as_it_joins(episode, process, group):
    while not episode.cluster.group(group).members:
        episode.cluster.clock.sleep(0.001)
    process.pause(30)


def test_a_topic_id_that_times_out_does_not_hide_a_new_input_topic(staged):
    def mistake(episode):
        cluster, traffic = episode.cluster, episode.traffic
        episode.calm_down()
        traffic.end_transaction()
        episode.ticks(8, with_traffic=False)
        old, reached = list(traffic.sent), {index: log.end for index, log in enumerate(cluster.topics[INPUT].logs)}
        time_out(episode, "describe_topics")
        cluster.delete_topic(INPUT)
        cluster.create_topic(INPUT, len(reached))
        traffic.pad(max(reached.values()))
        traffic.open()
        Operator(episode).try_workers()
        assert all(offset <= reached[index] for index, offset in episode.read_so_far().items())

        repairing = start(episode, repair)
        repairing.join(200)
        assert isinstance(repairing.error, ClusterError)
        time_out(episode, None)
        episode.truth.lose_input(old, episode.read_so_far())
        Operator(episode).run("repair", repair)

    staged(mistake)


def test_settings_that_time_out_do_not_let_a_rebuild_trust_compacted_input(staged):
    def mistake(episode):
        episode.stop_workers()
        episode.cluster.topics[INPUT].overrides["cleanup.policy"] = "compact"
        time_out(episode, "describe_configs")
        rebuilding = start(episode, lambda job, connection: rebuild(job, next(iter(job.summaries)), connection))
        rebuilding.join(900)
        assert isinstance(rebuilding.error, ClusterError)
        time_out(episode, None)
        episode.cluster.topics[INPUT].overrides.clear()

    staged(mistake)


def test_a_worker_that_comes_and_goes_during_a_reset_is_not_counted_twice(staged):
    def mistake(episode):
        episode.stop_workers()
        resetting = start(episode, make_state_anew)
        pause_as_it_joins(episode, resetting, episode.job.name)
        episode.ticks(10)
        episode.fleet.stop()
        resetting.join(900)
        if not resetting.returned:
            assert isinstance(resetting.error, UsageError)
            Operator(episode).run("reset", make_state_anew)

    staged(mistake)


def test_catching_up_commits_no_partition_that_is_still_replaying(staged):
    def mistake(episode):
        episode.fleet.stop()
        process = start(episode, lambda job, connection: catch_up(connection, prepare_topics(Admin(connection), job)))
        pause_as_it_joins(episode, process, episode.job.merge_group)
        episode.ticks(10)
        episode.fleet.stop(kill=True)
        process.join(900)
        assert process.returned

    # One merge partition has the only cell, and the other nothing to replay.
    staged(mistake, shapes={"all": Shape(grouped=False)}, output={"partitions": 2}, roles=["both"], merge_work=None)


def test_a_reset_that_is_cut_short_remembers_a_replay_whose_offsets_have_expired(staged):
    def mistake(episode):
        Mistakes(episode).dead_letter_good_records()
        episode.stop_workers()
        episode.cluster.group(episode.job.replay_group).forget()
        resetting = start(episode, make_state_anew)
        while episode.job.state_topic in episode.cluster.topics:
            episode.cluster.clock.sleep(0.0005)
        resetting.kill()
        Operator(episode).run("reset", make_state_anew)

    staged(mistake)
