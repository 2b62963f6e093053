"""The short run, and what makes a failure repeatable."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from harness.model.faults import Fault
from harness.simulation.episode import Episode
from harness.simulation.mistakes import MISTAKES

ROOT = Path(__file__).parents[2]


def test_counts_stay_exact_through_every_kind_of_fault():
    faults, seen, editions = Counter(), Counter(), set()
    for seed in range(6):
        episode = Episode(seed, mistakes=[])
        outcome = episode.run()
        faults.update(fault for fault, _ in outcome.faults.elements())
        seen += outcome.seen
        editions.add(episode.plan.edition)
    assert faults.keys() == set(Fault) and faults.total() > 300
    assert editions == {1, 2}
    assert all(seen[each] > 20 for each in ("finals", "late parts", "overflows", "hours and days", "dead letters"))


@pytest.mark.parametrize("seed", range(4))
def test_every_mistake_has_a_way_back(seed):
    mistakes = list(MISTAKES)[seed::4]
    assert Episode(seed, mistakes=mistakes).run().seen["mistakes"] == len(mistakes)


def test_a_seed_repeats_call_for_call_in_another_process():
    trace = []
    episode = Episode(3, trace=trace.append)
    episode.run()
    # Sets of text have another order there, and ids and addresses differ.
    environment = os.environ | {"PYTHONHASHSEED": "12345"}
    command = [sys.executable, "-m", "harness.simulation", "--seed", "3", "--trace"]
    *lines, verdict = subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()
    assert lines == trace and len(trace) > 1000
    assert episode.digest() in verdict
