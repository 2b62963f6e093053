"""Limits, garbage and edited job files on real Kafka."""

import random

from harness.jobs import ksketch
from harness.scenario import wait_for

STATS = {"type": "stats", "field": "v"}


def noise(chance, size):
    """Text that does not compress to nothing."""
    return chance.randbytes(size // 2).hex()


def test_what_is_larger_than_the_broker_accepts_is_predicted_and_never_loops(scenario):
    chance = random.Random(1)
    scenario.define({"s": {"metrics": {"m": {"type": "sample", "size": 10}}}})
    scenario.create_topic(2, config={"max.message.bytes": str(2**23)})
    scenario.create_topic(1, scenario.job.dead_letter_topic)
    placed = scenario.produce([{"v": noise(chance, 400_000)} for _ in range(12)] + [chance.randbytes(3_000_000)])
    checked = ksketch("check", scenario.job_file).stdout
    assert "summaries would be truncated" in checked and "several Kafka records" in checked
    scenario.run_to_end()
    assert "dead letters may be cut short" in ksketch("check", scenario.job_file).stdout
    placed |= scenario.produce([{"v": 1}])
    assert "aborted" not in scenario.run_to_end().log
    (summary,) = scenario.summaries()
    assert (summary["count"], summary["truncated"]) == (13, True)
    assert len({(item["partition"], item["offset"]) for item in summary["metrics"]["m"]["items"]} & set(placed)) == 10
    (letter,) = scenario.read(scenario.job.dead_letter_topic)
    assert dict(letter.headers())["ksketch.truncated"] == b"3000000"


def test_a_size_limit_lowered_under_a_running_worker(scenario):
    scenario.define({"s": {"metrics": {"m": {"type": "sample", "size": 5}}}})
    scenario.create_topic(1)
    scenario.produce([{}])
    worker = scenario.start()
    scenario.wait_for_total(1)
    for topic in (scenario.job.partials_topic, scenario.job.summary_topic):
        scenario.set_config(topic, "max.message.bytes", "300000")
    chance = random.Random(1)
    scenario.produce({"v": noise(chance, 200_000)} for _ in range(10))
    scenario.wait_for_total(11)
    assert "refused a record as too large" in worker.log


def test_a_record_at_the_brokers_limit_is_dead_lettered_whole(scenario):
    scenario.define({"s": {}})
    scenario.create_topic(1)
    value = random.Random(1).randbytes(1_048_000)
    scenario.producer.produce(scenario.topic, value, b"key", headers=[("trace", b"7")])
    scenario.producer.flush(30)
    scenario.run_to_end()
    (letter,) = scenario.read(scenario.job.dead_letter_topic)
    headers = dict(letter.headers())
    assert (letter.key(), letter.value() == value, headers["trace"]) == (b"key", True, b"7")
    assert [headers[f"ksketch.{name}"] for name in ("topic", "partition", "offset")] == [
        scenario.topic.encode(),
        b"0",
        b"0",
    ]


def test_limits_end_in_overflow_dead_letters_and_early_commits(scenario):
    scenario.define(
        {"s": {"group_by": "g", "max_groups": 10, "metrics": {"m": STATS}}},
        limits={"record_size": 500, "depth": 2, "item_length": 20, "sketch_memory": "200KB", "merge_memory": "100KB"},
        output={"every": "1h"},
    )
    scenario.create_topic(1)
    scenario.produce(
        [{"g": "x" * 21}, {"g": 0, "v": "x" * 500}, {"g": 0, "v": [[1]]}, *({"g": g} for g in range(4000))]
    )
    worker = scenario.start()
    # Long before the hour is up.
    wait_for(lambda: scenario.ledger().read, scenario.logs)
    worker.stop()
    scenario.run_to_end()
    counts = sorted((each["overflow"], each["count"]) for each in scenario.summaries())
    assert counts == [(False, 1)] * 10 + [(True, 3991)]
    reasons = [dict(letter.headers())["ksketch.reason"] for letter in scenario.read(scenario.job.dead_letter_topic)]
    assert [reason.split(b"limits.")[1] for reason in reasons] == [b"record_size", b"depth"]
    assert "overflow summary" in scenario.logs()


def test_nothing_but_garbage_gives_a_short_log_with_the_likely_cause(scenario):
    scenario.define({"s": {}})
    scenario.create_topic(2)
    worker = scenario.start()
    for sent in range(2000, 10_001, 2000):
        scenario.produce([b"\x00\x00\x00\x00\x07\x1b[2Javro"] * 2000)
        wait_for(lambda sent=sent: scenario.ledger().dead_lettered == sent)
    worker.stop()
    assert "Schema Registry" in worker.log and "input.format" in worker.log
    assert 1 <= worker.log.count("could not be read") <= 3


def test_a_rolling_deploy_adds_a_metric_and_a_summary_and_refuses_a_changed_field(scenario):
    before = {"s": {"window": "1h", "group_by": "g", "metrics": {"a": STATS}}}
    after = {"s": {**before["s"], "metrics": {"a": STATS, "b": STATS}}, "t": {"window": "1h"}}
    options = {"input": {"timestamp": "ts", "idle": "1h"}}
    scenario.define(before, **options)
    scenario.create_topic(2)

    def send(hour, total):
        scenario.produce({"ts": 1_700_000_000 + hour * 3600, "g": index % 25, "v": 1} for index in range(100))
        wait_for(lambda: scenario.totals().get("s") == total, scenario.logs)

    old = scenario.start()
    send(0, 100)
    scenario.define(after, **options)
    scenario.start()
    scenario.wait_for_members(2)
    send(0, 200)
    old.stop()
    send(0, 300)
    send(1, 400)
    scenario.wait_until_merged()
    for hour, complete, counts in (("22", False, (300, 150, 150)), ("23", True, (100, 100, 100))):
        found = [each for each in scenario.summaries() if each["window"]["start"][11:13] == hour]
        assert {each["complete"] for each in found} == {complete}
        in_s = [each["metrics"] for each in found if each["summary"] == "s"]
        in_t = sum(each["count"] for each in found if each["summary"] == "t")
        assert (sum(m["a"]["count"] for m in in_s), sum(m["b"]["count"] for m in in_s), in_t) == counts

    scenario.define({"s": {**before["s"], "metrics": {"a": {"type": "stats", "field": "w"}}}}, **options)
    for command in ("check", "run"):
        refused = ksketch(command, scenario.job_file)
        assert refused.returncode == 1
        assert "metric 'a' of summary 's'" in refused.stderr and "new name" in refused.stderr
