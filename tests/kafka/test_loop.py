"""The loop, stepped with scripted clients and a clock that the test moves."""

import threading
from contextlib import nullcontext

import pytest
from confluent_kafka import KafkaError, KafkaException

from harness.jobs import make_job
from ksketch.errors import ClusterError, StateError, UnavailableError
from ksketch.kafka.failures import RestartError
from ksketch.kafka.loop import JOIN_SECONDS, Loop
from ksketch.kafka.loop_states import TRANSITIONS, Event, State
from ksketch.kafka.topics import Topics
from ksketch.stages.outputs import Layout
from tests.support.scripted_kafka import EchoDriver, ManualClock, ScriptedConnection, abortable, timed_out

ASSIGN, REVOKE, LOSE = ("assign", 0), ("revoke", 0), ("lose", 0)


class Rig:
    def __init__(self, **settings):
        job = make_job({"s": {}}, kafka=settings)
        self.clock, self.kafka = ManualClock(), ScriptedConnection.of(job)
        self.driver = EchoDriver(Topics(job, Layout(), {"in": 1}), self.kafka, self.clock)
        self.loop = Loop(self.driver, threading.Lock())

    def step(self, *polled, after=0):
        self.clock.seconds += after
        if polled:
            self.kafka.consumer.script.append(polled)
        self.loop.step()
        return self.loop.state

    def in_state(self, state):
        """For the states that last from one step to the next."""
        if state is not State.JOINING:
            self.step(ASSIGN, 1)
        if state is State.WAITING:
            self.driver.failures["apply"] = [UnavailableError("the registry is down")]
            self.step(2)
        if state is State.REWINDING:
            self.kafka.failures["commit"] = [abortable()]
            self.step(after=2)
        assert self.loop.state is state
        return self


def running():
    return Rig().in_state(State.RUNNING)


def test_it_joins_applies_and_commits_on_time():
    rig = Rig()
    assert (rig.step(), rig.driver.health.joined) == (State.JOINING, False)
    assert (rig.step(ASSIGN, 1), rig.driver.health.joined) == (State.RUNNING, True)
    rig.step(2, after=0.4)
    assert rig.kafka.committed == []
    rig.step(3, after=0.1)
    assert rig.kafka.committed == [1, 2, 3]
    assert rig.step(("assign", 1)) is State.RUNNING
    assert (rig.driver.health.partitions, rig.driver.health.commits) == (2, 1)


def test_a_revoke_commits_first():
    rig = running()
    assert rig.step(REVOKE) is State.RUNNING
    assert (rig.kafka.committed, rig.driver.health.partitions) == ([1], 0)


@pytest.mark.parametrize("state", [State.JOINING, State.RUNNING, State.REWINDING])
@pytest.mark.parametrize("losses", [1, 2])
def test_a_loss_drops_what_is_held_and_what_came_with_it(state, losses):
    rig = Rig().in_state(state)
    assert rig.step(*[LOSE] * losses, 5, after=5) is State.JOINING
    assert (rig.driver.held, rig.kafka.committed, rig.driver.health.joined) == ([], [], False)


def test_a_partition_that_is_lost_and_given_back_in_one_poll_is_read_again():
    rig = running()
    assert rig.step(LOSE, ASSIGN, 5) is State.RUNNING
    assert (rig.driver.held, rig.kafka.consumer.seeks) == ([], [(0, 7)])


def test_an_aborted_commit_rewinds_with_a_new_producer():
    rig = Rig().in_state(State.REWINDING)
    assert rig.step(("assign", 1), 2) is State.RUNNING
    assert (rig.driver.held, rig.kafka.committed, rig.kafka.consumer.seeks) == ([], [], [(0, 7), (1, 7)])
    assert len({settings["transactional.id"] for settings in rig.kafka.producer_settings}) == 2


def test_a_revoke_commits_nothing_that_must_be_read_again():
    rig = Rig().in_state(State.REWINDING)
    rig.driver.held = [1]
    rig.step(REVOKE)
    assert rig.kafka.committed == []


def test_offsets_that_a_rebalance_refuses_only_put_the_commit_off():
    rig = running()
    rig.kafka.failures["offsets"] = [abortable()]
    assert rig.step(after=2) is State.RUNNING
    rig.step(2)
    assert (rig.kafka.committed, rig.kafka.consumer.seeks, rig.driver.health.failed_commits) == ([1, 2], [], 1)


@pytest.mark.parametrize(("refusals", "committed", "seeks"), [(1, [1], []), (2, [], [(1, 7)])])
def test_a_revoke_tries_twice_and_then_rewinds_the_partitions_that_stay(refusals, committed, seeks):
    rig = running()
    rig.step(("assign", 1))
    rig.kafka.failures["offsets"] = [abortable() for _ in range(refusals)]
    assert rig.step(REVOKE) is State.RUNNING
    assert (rig.kafka.committed, rig.kafka.consumer.seeks, rig.driver.held) == (committed, seeks, [])


def test_a_worker_with_no_member_id_commits_nothing():
    rig = running()
    rig.kafka.consumer.member_id = None
    rig.step(after=2)
    assert "offsets" not in rig.kafka.calls and rig.kafka.committed == []


def test_a_commit_that_timed_out_is_repeated():
    rig = running()
    rig.kafka.failures["commit"] = [timed_out(), timed_out()]
    assert rig.step(after=2) is State.RUNNING
    assert (rig.kafka.calls, rig.kafka.committed) == (["init", "offsets", "commit", "commit", "commit"], [1])


def test_a_commit_whose_outcome_is_unknown_needs_new_clients():
    rig = running()
    rig.kafka.failures.update(commit=[abortable()], abort=[KafkaException(KafkaError(KafkaError._FENCED))])
    with pytest.raises(RestartError):
        rig.step(after=2)
    assert rig.loop.state is State.FAILED


def test_a_slow_commit_gives_later_producers_more_time():
    rig = running()
    rig.driver.write_seconds, rig.kafka.failures["commit"] = 11, [abortable()]
    rig.step(after=2)
    assert [settings["transaction.timeout.ms"] for settings in rig.kafka.producer_settings] == [10_000, 33_000]


def test_records_are_held_while_decoding_is_unavailable():
    rig = Rig().in_state(State.WAITING)
    consumer, rig.driver.failures["apply"] = rig.kafka.consumer, [UnavailableError("still down")] * 2
    assert (rig.step(3), consumer.paused) == (State.WAITING, {0})
    assert rig.step(("assign", 1), 4) is State.WAITING
    assert (rig.kafka.committed, consumer.paused, rig.driver.retry.is_stalled) == ([1], set(), True)
    rig.driver.read_up_to = lambda: {("in", 0): 9, ("in", 1): 7}
    rig.driver.on_step = lambda _: None
    assert (rig.step(), rig.driver.retry.is_stalled) == (State.RUNNING, False)
    assert rig.kafka.committed + rig.driver.held == [1, 2]
    # What came meanwhile is fetched again.
    assert (consumer.paused, consumer.seeks) == (set(), [(0, 9), (1, 7)])


@pytest.mark.parametrize(("callback", "committed"), [(REVOKE, [1]), (LOSE, [])])
def test_held_records_and_pauses_go_with_their_partition(callback, committed):
    rig = Rig().in_state(State.WAITING)
    rig.kafka.committed[:], rig.driver.held = [], [1]
    assert rig.step(callback, ASSIGN) is State.RUNNING
    assert (rig.kafka.committed, rig.driver.held, rig.kafka.consumer.paused) == (committed, [], set())


@pytest.mark.parametrize("callback", [("assign",), ("assign", 2), ("revoke", 1), ("revoke", 0), ("lose", 0, 1)])
def test_a_rebalance_mends_a_resume_that_it_overtook(callback):
    rig = running()
    rig.step(("assign", 1))
    rig.kafka.consumer.paused = {0}
    rig.step(callback)
    assert rig.kafka.consumer.paused == set()


def test_commits_that_keep_failing_back_off_and_stall_the_stage():
    rig = running()
    rig.kafka.failures["offsets"] = [abortable() for _ in range(15)]
    rig.step(after=2)
    waits, stalled = [], []
    for _ in range(14):
        before = rig.clock.seconds
        rig.step()
        waits.append(round(rig.clock.seconds - before, 2))
        stalled.append(rig.driver.retry.is_stalled)
    assert waits == [0.05] * 3 + [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 15, 15, 15]
    assert stalled == [False] * 3 + [True] * 11
    rig.step()
    assert (rig.kafka.committed, rig.driver.retry.is_stalled) == ([1], False)


def test_a_permanent_refusal_ends_the_loop():
    rig = running()
    rig.kafka.failures["offsets"] = [KafkaException(KafkaError(KafkaError.OFFSET_METADATA_TOO_LARGE))]
    with pytest.raises(ClusterError, match=r"offset\.metadata\.max\.bytes"):
        rig.step(after=2)


def test_a_refused_codec_gives_way_to_gzip_and_then_to_none():
    rig, codecs = running(), []
    refusal = KafkaException(KafkaError(KafkaError.UNSUPPORTED_COMPRESSION_TYPE))
    rig.kafka.failures["offsets"] = [refusal] * 3
    for _ in range(2):
        rig.step(after=2)
        codecs.append(rig.kafka.codec_for(None))
    assert codecs == ["gzip", "none"]
    with pytest.raises(ClusterError, match=r"compression\.type"):
        rig.step(after=2)


def test_a_poll_asks_for_fewer_records_when_they_are_large():
    rig = running()
    for size in (4_000_000, 100, 100):
        rig.step(size)
    assert rig.kafka.consumer.asked[-2:] == [4, 10]


@pytest.mark.parametrize(
    ("settings", "size", "lag", "waiting", "grows"),
    [
        ({}, 50_000, 10**6, 0.9, True),
        ({"fetch.max.bytes": 50_000}, 50_000, 10**6, 0.9, False),
        ({}, 50_000, 0, 0.9, False),
        ({}, 50_000, 10**6, 0.3, False),
        ({}, 900_000, 10**6, 0.9, False),
        ({}, 10, 10**6, 0.9, False),
    ],
)
def test_fetches_grow_only_for_a_stage_that_waits_for_small_records(settings, size, lag, waiting, grows):
    rig = Rig(**settings).in_state(State.RUNNING)
    consume, before = rig.kafka.consumer.consume, rig.kafka.input_fetch_bytes
    rig.kafka.consumer.consume = lambda *asked: rig.clock.sleep(waiting) or consume(*asked)
    rig.driver.unread = lambda _: lag
    with pytest.raises(RestartError, match="too slowly") if grows else nullcontext():
        for _ in range(12):
            rig.step(*[size] * 10, after=1 - waiting)
    assert rig.kafka.input_fetch_bytes == before * (8 if grows else 1)
    assert not (grows and rig.driver.held)


def test_held_records_are_dropped_when_a_commit_is_aborted():
    rig = running()
    rig.driver.failures["apply"] = [UnavailableError("down"), UnavailableError("down")]
    rig.kafka.failures["commit"] = [abortable()]
    assert rig.step(2) is State.REWINDING
    assert (rig.step(), rig.step(), rig.driver.held) == (State.RUNNING, State.RUNNING, [])


def test_a_member_that_cannot_join_gives_up_its_clients():
    rig = Rig()
    assert rig.step(after=JOIN_SECONDS) is State.JOINING
    with pytest.raises(RestartError, match="could not join"):
        rig.step(after=1)
    assert rig.loop.state is State.FAILED


def test_under_the_newer_protocol_a_member_needs_no_assignment():
    rig = Rig(**{"group.protocol": "consumer"})
    assert rig.step(after=2 * JOIN_SECONDS) is State.RUNNING


@pytest.mark.parametrize(
    ("state", "before"), [(State.JOINING, []), (State.RUNNING, []), (State.REWINDING, []), (State.RUNNING, [LOSE])]
)
def test_an_error_in_a_callback_is_raised_after_the_poll_and_nothing_more_is_committed(state, before):
    rig = Rig().in_state(state)
    rig.driver.failures["start"] = [StateError("the state is lost")]
    with pytest.raises(StateError):
        rig.step(*before, ("assign", 1), REVOKE, after=5)
    assert (rig.loop.state, rig.kafka.committed) == (State.FAILED, [])
    rig.loop.close()
    assert (rig.loop.state, rig.kafka.consumer.closed) == (State.CLOSED, True)


def test_an_error_while_records_are_held_fails_the_loop():
    rig = Rig().in_state(State.WAITING)
    rig.driver.failures["apply"] = [StateError("damaged")]
    with pytest.raises(StateError):
        rig.step()
    assert rig.loop.state is State.FAILED


@pytest.mark.parametrize(
    ("state", "committed"), [(State.JOINING, []), (State.RUNNING, [1]), (State.WAITING, [1]), (State.REWINDING, [])]
)
def test_stopping_commits_what_may_be_committed_and_leaves(state, committed):
    rig = Rig().in_state(state)
    rig.driver.stopping.set()
    rig.loop.run()
    assert (rig.kafka.committed, rig.loop.state, rig.kafka.consumer.closed) == (committed, State.CLOSED, True)
    assert not rig.driver.health.joined


def test_a_loop_that_has_just_lost_its_partitions_can_close():
    rig = running()
    rig.kafka.consumer.script.append([LOSE])
    rig.kafka.consumer.consume(1, 0)
    assert rig.loop.state is State.LOST
    rig.loop.close()
    assert (rig.loop.state, rig.kafka.committed) == (State.CLOSED, [])


def test_only_closing_leaves_a_failure():
    assert {event for event in Event if TRANSITIONS[State.FAILED][event] is not State.FAILED} == {Event.CLOSED}


def test_every_state_but_the_last_can_fail_and_close():
    for state in set(State) - {State.CLOSED}:
        assert (TRANSITIONS[state][Event.FAILED], TRANSITIONS[state][Event.CLOSED]) == (State.FAILED, State.CLOSED)
