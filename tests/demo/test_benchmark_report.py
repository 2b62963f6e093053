"""The arithmetic of the worker's benchmark, on runs that are made up."""

import json

import pytest

from benchmarks.worker import report
from benchmarks.worker.changes import LONGER_RECORDS
from benchmarks.worker.contenders import Contender, Run
from benchmarks.worker.rounds import interleave
from benchmarks.worker.workload import Workload


def contender(records, seconds_for_a_million, speeds=(1, 1, 1)):
    """It takes a second to start. Each round's two runs are slower by that round's factor."""
    factors = iter([factor for factor in speeds for _ in range(2)])

    def run(_, workload):
        seconds = 1 + workload.records / 1e6 * seconds_for_a_million * next(factors)
        return Run(workload.records, seconds, seconds, peak_bytes=10**8 + workload.records * 10)

    return Contender("A title", "", Workload(records), run)


def rows_of(contenders):
    machine = {"hardware": "", "software": ""}
    results = {"contenders": interleave(None, contenders, 3), "scenarios": {}, "rounds": 3, "pinned": True}
    lines = report.markdown(results | {"machine": machine}).splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def test_a_ratio_is_against_the_same_rounds_standard_job():
    rows = rows_of({"ksketch": contender(10**6, 1, [1, 2, 4]), "where": contender(10**6, 1, [3, 2.4, 4])})
    assert rows[3][3] == "1.20 (1.00 to 3.00) times the standard job's CPU"


def test_growth_compares_like_runs_and_leaves_out_start_up():
    rows = rows_of({"start-up": contender(10, 0), "ksketch": contender(10**7, 1), "long-text": contender(10**6, 4)})
    assert ["Records", "1,000,000 to 10,000,000", "1.00 to 10.00", "10.0", "110 to 200"] in rows
    assert ["Size, as one long text", "1,000,000", "1.00 to 4.00", "4.0", "110"] in rows


@pytest.mark.parametrize("name", LONGER_RECORDS)
def test_a_longer_record_is_the_standard_one_in_ten_times_the_bytes(name):
    standard, longer = (next(Workload(20, **changes).chunks()) for changes in ({}, LONGER_RECORDS[name].workload))
    for short, long in zip(standard, longer, strict=True):
        assert len(long) == 10 * len(short) and json.loads(short).items() < json.loads(long).items()
