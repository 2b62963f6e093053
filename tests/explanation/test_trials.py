"""Seeded incidents and quiet ranges, through both stages. docs/explain.md has the figures."""

import pytest

from harness.incidents import INCIDENTS, QUIET, WITHOUT_A_CLIENT, table, trial


def test_two_incidents_are_found_and_a_change_of_mix_is_not_blamed():
    outcomes = [trial(seed, INCIDENTS) for seed in (10, 19)]
    assert [each for each in outcomes if not (each.group_first and each.client_in_top_3)] == []
    assert trial(1, QUIET).verdict == "mix"


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_hundred_incidents():
    outcomes = [trial(seed, INCIDENTS) for seed in range(1000, 1100)]
    print(table(outcomes, ["group_first", "client_in_top_3", "other_groups", "other_items"]))
    assert sum(each.group_first for each in outcomes) >= 95
    assert sum(each.client_in_top_3 for each in outcomes) >= 90


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_hundred_quiet_ranges():
    outcomes = [trial(seed, QUIET) for seed in range(2000, 2100)]
    print(table(outcomes, ["blamed", "other_items"]))
    assert sum(each.blamed for each in outcomes) <= 5


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_where_no_client_is_to_blame_the_group_is_found_and_clients_seldom_named():
    outcomes = [trial(seed, WITHOUT_A_CLIENT) for seed in range(3000, 3024)]
    print(table(outcomes, ["group_first", "client_in_top_3", "other_items"]))
    assert sum(each.group_first for each in outcomes) >= 22
    assert sum(each.other_items > 0 or each.client_in_top_3 for each in outcomes) <= 3
