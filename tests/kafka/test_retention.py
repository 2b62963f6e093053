"""A running job on a broker that deletes its windows after seconds."""

import time
from contextlib import closing, suppress
from statistics import median

import pytest

from harness.scenario import Scenario, wait_for
from ksketch.dashboard.server import Dashboard
from tests.support.history import DAY, HOUR, METRICS, MINUTE, MINUTES, History, shown

EAGER_BROKER = {
    "log.retention.check.interval.ms": 250,
    "log.initial.task.delay.ms": 250,
    "log.segment.delete.delay.ms": 0,
    "log.cleaner.backoff.ms": 250,
    "log.cleaner.delete.retention.ms": 1000,
}
FOLDS = ("summaries-1h", "summaries-1d")
KEEP_SECONDS, TICK_SECONDS, PER_TICK, GROUPS = 4, 0.25, 30 * MINUTE, 8


def disk_use(folder, prefix):
    """By topic, the bytes of records."""
    sizes = {}
    for path in folder.rglob(f"{prefix}-*/*.log"):
        topic = path.parent.name.removeprefix(f"{prefix}-").rpartition("-")[0]
        with suppress(FileNotFoundError):
            sizes[topic] = sizes.get(topic, 0) + path.stat().st_size
    return {topic: size for topic, size in sizes.items() if topic != "in"}


@pytest.mark.parametrize("periods", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_disk_use_levels_off_and_hours_and_days_stay_exact(own_kafka, tmp_path, periods):
    kafka = own_kafka(directory=tmp_path / "kafka", properties=EAGER_BROKER)
    with closing(Scenario(kafka.bootstrap, tmp_path)) as scenario:
        # Only the long run needs the partials to expire. On a busy machine they can, before the worker has read them.
        keep = {"windows": f"{KEEP_SECONDS}s", "partials": f"{4 * KEEP_SECONDS}s" if periods > 10 else "5m"}
        history = History(scenario, {"s": MINUTES, "ever": {"metrics": METRICS}}, output={"keep": keep})
        worker = scenario.start()
        scenario.wait_for_members(1)
        # These are compacted every ten minutes. Here that goes as quickly as the retention.
        for topic in (scenario.job.state_topic, scenario.job.index_topic, scenario.job.all_time_topic):
            scenario.set_config(topic, "segment.ms", "1000")
        now, peaks = 0, []
        for _ in range(periods):
            samples = []
            for _ in range(int(KEEP_SECONDS / TICK_SECONDS)):
                history.send(now, now := now + PER_TICK, MINUTE // GROUPS, group=lambda index: index % GROUPS)
                time.sleep(TICK_SECONDS)
                samples.append(disk_use(tmp_path / "kafka", scenario.name))
            peaks.append(max(samples, key=lambda sizes: sum(sizes.values())))
            print(sum(peaks[-1].values()), peaks[-1])
        history.send(10 * MINUTE, 20 * MINUTE)  # Late for an hour whose minutes are gone.
        closed = now - HOUR
        wait_for(lambda: history.query(0, closed).answers == {None: history.truth(0, closed)}, scenario.logs)
        assert history.check(2 * HOUR, 5 * HOUR) == ["1h"]
        worker.stop()
        scenario.run_to_end()

        wait_for(lambda: not scenario.read(scenario.job.summary_topic), "the minutes to expire")
        assert "" not in history.check(0, -(-now // DAY) * DAY)
        history.check()
        history.check(name="ever")
        assert history.query(HOUR, closed, by=["g"]).answers == {
            g: history.truth(HOUR, closed, g) for g in range(GROUPS)
        }
        cut = history.query(30 * MINUTE, 3 * HOUR)
        assert cut.answers == {None: history.truth(HOUR, 3 * HOUR)} and "no longer kept" in cut.warnings[0]
        assert "windows that are no longer kept" in history.audit()
        dashboard = Dashboard(scenario.job)
        with dashboard.serving("127.0.0.1", 0) as url:
            wait_for(lambda: dashboard.loaded)
            assert shown(url, "range=all") == history.truth()

    if periods > 10:
        # From the fifth period the partials expire too. With no retention, the ratio would be over 2.
        sizes = [sum(size for topic, size in each.items() if topic not in FOLDS) for each in peaks]
        assert median(sizes[-5:]) < 1.3 * median(sizes[5:10]), sizes
