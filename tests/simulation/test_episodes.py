"""The short run, and what makes a failure repeatable."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness.model.faults import Fault
from harness.simulation.episode import Episode
from harness.simulation.mistakes import MISTAKES

ROOT = Path(__file__).parents[2]


def test_counts_stay_exact_through_every_kind_of_fault():
    missing = {*Fault, "edition 1", "edition 2", "finals", "late parts", "overflows", "hours and days", "dead letters"}
    missing |= {"rounds", "rebalances and rewinds in a round"}
    # Any change to the code changes what a seed does, so it takes as many as it needs.
    for seed in range(40):
        episode = Episode(seed, mistakes=[])
        outcome = episode.run()
        missing -= {f"edition {episode.plan.edition}", *outcome.seen, *(fault for fault, _ in outcome.faults)}
        if seed >= 4 and not missing:
            break
    assert not missing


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
