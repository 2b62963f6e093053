"""Seeded incidents and quiet ranges, through both stages. docs/explain.md has the figures."""

from harness.incidents import INCIDENTS, QUIET, trial


def test_a_few_incidents_are_found_and_a_few_quiet_ranges_are_not_blamed():
    assert [each for seed in (0, 1, 8) if not (each := trial(seed, INCIDENTS)).client_in_top_3] == []
    assert [trial(seed, QUIET).verdict for seed in (0, 1)] == ["nothing", "mix"]
