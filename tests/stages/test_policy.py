"""When a stage commits. The time is a number that the test chooses."""

import pytest

from ksketch.stages.policy import (
    MERGE_LIMITS,
    MOST_MERGE_CELLS,
    MOST_SKETCH_CELLS,
    SKETCH_LIMITS,
    CommitPolicy,
    Load,
    Reason,
    is_backlog,
)

CHANGED = Load(changed=True, cells=10)


def committed_at_100(limits=SKETCH_LIMITS):
    policy = CommitPolicy(2.0, limits)
    policy.on_commit(100)
    return policy


def first_commit(policy, load, drained=False):
    """When it first says yes, to a tenth of a second, and why."""
    for tenth in range(1000, 1400):
        if reason := policy.decide(tenth / 10, load, drained):
            return tenth / 10, reason
    return None


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        (Load(), None),
        (CHANGED, (102, Reason.INTERVAL)),
        (Load(heartbeat=True), (102, Reason.HEARTBEAT)),
        (Load(changed=True, memory_is_full=True), (100, Reason.FULL)),
        (Load(changed=True, cells_at_once=MOST_SKETCH_CELLS), (100, Reason.FULL)),
        (Load(changed=True, cells_at_once=MOST_SKETCH_CELLS - 1), (102, Reason.INTERVAL)),
        (Load(changed=True, leftover=True), (100, Reason.LEFTOVER)),
        # A backlog buys a millisecond for each cell, up to 20 s, and never shortens the interval.
        (Load(changed=True, backlog=True, cells=200), (102, Reason.INTERVAL)),
        (Load(changed=True, backlog=True, cells=5000), (105, Reason.INTERVAL)),
        (Load(changed=True, backlog=True, cells=24_000), (120, Reason.INTERVAL)),
        (Load(changed=True, backlog=True, cells=5000, window_is_due=True), (102, Reason.INTERVAL)),
        (Load(changed=True, backlog=True, cells=5000, memory_is_full=True), (100, Reason.FULL)),
    ],
)
def test_when_and_why(load, expected):
    assert first_commit(committed_at_100(), load) == expected


def test_the_merge_stage_takes_more_cells_than_one_commit_of_the_sketch_stage_brings():
    policy = committed_at_100(MERGE_LIMITS)
    assert policy.decide(100, Load(changed=True, cells_at_once=MOST_SKETCH_CELLS), False) is None
    assert policy.decide(100, Load(changed=True, cells_at_once=MOST_MERGE_CELLS), False) is Reason.FULL


def test_a_run_that_is_ending_commits_once_there_is_no_more_to_read():
    ending = Load(changed=True, ending=True)
    assert first_commit(committed_at_100(), ending, drained=True) == (100, Reason.ENDING)
    assert first_commit(committed_at_100(), ending, drained=False) == (102, Reason.INTERVAL)
    assert first_commit(committed_at_100(), Load(ending=True), drained=True) is None


def test_a_commit_that_was_put_off_comes_soon_after_the_backlog_ends():
    policy = committed_at_100()
    assert policy.decide(103, Load(changed=True, backlog=True, cells=20_000), False) is None
    assert policy.decide(103.4, CHANGED, True) is None
    assert policy.decide(103.5, CHANGED, True) is Reason.INTERVAL


def test_new_partitions_commit_after_a_quarter_of_the_interval_even_in_a_backlog():
    policy = CommitPolicy(2.0, SKETCH_LIMITS)
    policy.on_assignment(100)
    assert first_commit(policy, Load(changed=True, backlog=True, cells=20_000)) == (100.5, Reason.INTERVAL)


@pytest.mark.parametrize(("limits", "due"), [(SKETCH_LIMITS, 105), (MERGE_LIMITS, 102)])
def test_only_the_sketch_stage_yields_to_the_other(limits, due):
    policy = committed_at_100(limits)
    policy.on_wait(3)
    assert first_commit(policy, CHANGED, drained=True) == (due, Reason.INTERVAL)
    policy.on_commit(110)
    assert first_commit(policy, CHANGED, drained=True) == (112, Reason.INTERVAL)


def test_a_backlog_is_over_a_quarter_of_what_was_read():
    assert (is_backlog(read=1000, unread=250), is_backlog(read=1000, unread=251)) == (False, True)


def test_the_merge_stage_waits_a_little_for_the_rest_of_the_sketch_stages_commit():
    policy = CommitPolicy(2, MERGE_LIMITS)
    policy.on_commit(0)
    assert policy.decide(5, Load(changed=True), drained=False) is None
    assert policy.decide(5.05, Load(changed=True), drained=True) is Reason.INTERVAL
    assert policy.decide(5.31, Load(changed=True), drained=False) is Reason.INTERVAL


@pytest.mark.parametrize(
    ("limits", "took", "due"), [(MERGE_LIMITS, 0.1, 1.9), (MERGE_LIMITS, 5, 1.7), (SKETCH_LIMITS, 5, 2)]
)
def test_only_the_merge_stage_counts_its_interval_from_the_start_of_a_short_commit(limits, took, due):
    policy = CommitPolicy(2, limits)
    policy.on_commit(0, took)
    assert policy.decide(due - 0.01, Load(changed=True), drained=True) is None
    assert policy.decide(due + 0.01, Load(changed=True), drained=True) is Reason.INTERVAL
