"""Jobs whose `distinct` has a seed that version 0.1 hashed badly."""

import pytest

from harness.jobs import ksketch, make_job, run_locally
from harness.release import release_command
from ksketch.errors import StateError
from ksketch.job.summary import stored_summary


def summaries(name="m", **options):
    return {"s": {"metrics": {name: {"type": "distinct", "field": "u", **options}}}}


def test_seed_8_counts_integers():
    (summary,), _, _ = run_locally(make_job(summaries(seed=8)), ({"u": index} for index in range(100_000)))
    assert summary["metrics"]["m"]["lower"] <= 100_000 <= summary["metrics"]["m"]["upper"]


@pytest.mark.parametrize("options", [{}, {"seed": 77}, {"seed": 8, "method": "kmv"}])
def test_other_jobs_store_what_they_did(options):
    assert make_job(summaries(**options)).summaries["s"].definition() == summaries(**options)["s"]


def test_the_stored_definition_says_how_its_sketches_were_hashed():
    today, as_before = (make_job(summaries(seed=8, **more)).summaries["s"] for more in ({}, {"hash_version": 1}))
    released = stored_summary("s", summaries(seed=8)["s"])
    for job_file, stored in ((today, stored_summary("s", today.definition())), (as_before, released)):
        job_file.succeeding("s", stored).metrics["m"].new_sketch().merge(stored.metrics["m"].new_sketch())
    with pytest.raises(StateError, match=r"with seed 8 miscounts .* new name.* `hash_version: 1`"):
        today.succeeding("s", released)


@pytest.mark.slow
def test_a_job_of_the_release_is_refused_and_has_two_ways_on(scenario):
    def run_with(definition):
        scenario.define(definition)
        scenario.produce({"u": f"user-{index:09}"} for index in range(100))
        scenario.run_to_end()
        return scenario.summaries()[0]["metrics"]

    scenario.define(summaries(seed=8))
    scenario.create_topic(1)
    scenario.produce({"u": f"user-{index:09}"} for index in range(50))
    assert scenario.start("--until-end", launcher=release_command()).wait() == 0
    refused = ksketch("run", scenario.job_file, "--until-end")
    assert refused.returncode and "hash_version: 1" in refused.stderr
    kept = run_with(summaries(seed=8, hash_version=1))["m"]
    assert (kept["count"], kept["estimate"]) == (150, 100)
    assert run_with(summaries("renamed", seed=8))["renamed"]["estimate"] == 100
