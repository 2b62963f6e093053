"""Header keys that are not UTF-8, which a producer in C or Go can write."""

import pytest

from ksketch.decoding.record import headers_of
from ksketch.runner.local import LocalRun
from tests.support.raw_producer import produce_raw

DATED = b'{"t": 1767607200}'
GOOD = [(b"ce_specversion", b"1.0"), (b"tenant", b"acme")]


def test_only_the_odd_key_changes(scenario):
    options = {"envelope": "cloudevents", "timestamp": "data.t"}
    scenario.define({"s": {"group_by": ["$headers.tenant", "specversion"]}}, input=options)
    scenario.create_topic(1)
    for value, headers in (
        (DATED, [(b"caf\xe9", b"1"), *GOOD]),
        (DATED, [*GOOD, (b"\xff", None)]),
        (b"{}", [(b"\xff", b"1"), *GOOD, (b"\xfe", None)]),
    ):
        produce_raw(scenario.admin, scenario.topic, value, headers)
    good = [("ce_specversion", b"1.0"), ("tenant", b"acme")]
    several = [("\ufffd", b"1"), *good, ("\ufffd", None)]
    records = scenario.read(scenario.topic)
    # Often enough for the interpreter to optimise the call, before the run below.
    for _ in range(50):
        assert list(map(headers_of, records)) == [[("caf\\xe9", b"1"), *good], [*good, ("\\xff", None)], several]

    letter, summary = LocalRun(scenario.job).summarise(scenario.read(scenario.topic))
    assert [pair for pair in letter.headers if not pair[0].startswith("ksketch.")] == several
    assert b'"group":{"$headers.tenant":"acme","specversion":"1.0"}' in summary.value
    assert b'"count":2' in summary.value


@pytest.mark.slow
def test_a_worker_gets_past_them(scenario):
    scenario.define({"s": {"group_by": ["$headers.tenant"]}})
    scenario.create_topic(1)
    for value in (b"{}", b"junk") * 30:
        produce_raw(scenario.admin, scenario.topic, value, [*GOOD, (b"caf\xe9", b"1")])
    scenario.run_to_end()
    assert [(each["group"], each["count"]) for each in scenario.summaries()] == [({"$headers.tenant": "acme"}, 30)]
    letters = scenario.read(scenario.job.dead_letter_topic)
    assert [dict(headers_of(letter))["caf\\xe9"] for letter in letters] == [b"1"] * 30
