"""Which ranges an alert's explanation compares."""

import pytest

from harness.incidents import START, Published, job_of
from harness.jobs import make_job
from ksketch.alerts.events import firing_event
from ksketch.alerts.explaining import Explainer
from ksketch.core.values import iso_time

MINUTE = 60_000
END = START + 40 * MINUTE
METRICS = {"errors": {"type": "share", "where": "failed"}}


@pytest.mark.parametrize(
    ("events_a_minute", "failing_minutes", "verdict", "minutes_explained", "minutes_between"),
    [(300, 1, "groups", 1, 1), (300, 3, "groups", 1, 4), (9, 9, "groups", 16, 16), (9, 40, "nothing", 1, 1)],
)
def test_it_looks_further_back_and_on_a_slow_topic_at_a_longer_range(
    monkeypatch, events_a_minute, failing_minutes, verdict, minutes_explained, minutes_between
):
    events = [
        {"ts": START + minute * MINUTE, "endpoint": "a", "failed": minute >= 40 - failing_minutes and index % 3 == 0}
        for minute in range(40)
        for index in range(events_a_minute)
    ]
    published = Published(job_of(METRICS), events)

    def explain(job, summary, metric, start, end, against=None, **_):
        back = against or end - start
        return published.explain(metric, (start - back, end - back), (start, end))

    monkeypatch.setattr("ksketch.explanation.explain", explain)
    job = make_job({"s": {"window": "1m", "metrics": METRICS}}, alerts={"a": {"when": "errors.share > 0.2"}})
    window = {"start": iso_time(END - MINUTE), "end": iso_time(END)}
    (event,) = Explainer(job).attach([firing_event(job, "a", "group", END - MINUTE, END, window=window, count=1)])
    found, start = event.explanation, END - minutes_explained * MINUTE
    assert (found["verdict"], found["during"]["start"]) == (verdict, iso_time(start))
    assert found["before"]["start"] == iso_time(start - minutes_between * MINUTE)
