"""An edition only picks defaults."""

import pytest

from harness.jobs import make_job
from ksketch.core.options import DAY
from ksketch.errors import JobFileError
from ksketch.job.output import FOREVER
from ksketch.job.window import Window

MINUTES = {"s": {"window": "1m"}}
HOUR = 3_600_000


def test_edition_2_is_edition_1_with_its_options_written_out():
    second = make_job(MINUTES, edition=2)
    spelt_out = make_job(
        MINUTES,
        input={"create_topics": False, "require_readable": True, "require_same": True, "logical_types": True},
        limits={"events": 100_000},
        output={
            "live": True,
            "drafts": "1m",
            "index": True,
            "panes": True,
            "compact": True,
            "compression": "zstd",
            "group_labels": True,
            "keep": {"windows": "7d", "1h": "90d", "1d": "forever"},
        },
    )
    assert second.model_dump(exclude={"edition"}) == spelt_out.model_dump(exclude={"edition"})
    assert second.own_topics[4:] == ["test-summaries-1h", "test-summaries-1d", "test-live", "test-index"]
    assert not second.states("output", "keep", "windows") and spelt_out.states("output", "keep", "windows")


def test_what_is_kept_is_filled_in_key_by_key():
    keep = make_job(MINUTES, edition=2, output={"keep": {"windows": "2d", "1d": "never"}}).output.keep
    assert (keep.windows, keep.folds) == (2 * DAY, {"1h": 90 * DAY})


@pytest.mark.parametrize(("keep", "expected"), [({}, FOREVER), ({"windows": "3d"}, 3 * DAY)])
def test_a_topic_that_may_be_shared_gets_a_retention_only_when_asked(keep, expected):
    assert make_job(MINUTES, edition=2, output={"topic": "ours", "keep": keep}).output.keep.windows == expected


def test_all_time_summaries_get_a_topic_only_where_the_summary_topic_expires():
    assert make_job({"s": {}}, edition=2).all_time_topic == "test-summaries-all-time"
    assert make_job({"s": {}}, edition=2, output={"keep": {"windows": "forever"}}).all_time_topic is None


@pytest.mark.parametrize(
    ("window", "hours", "days"),
    [
        ("1m", (HOUR, None), (DAY, None)),
        ({"size": "1h", "every": "1m"}, (HOUR, None), (DAY, None)),
        ("7m", (63 * 60_000, None), (1442 * 60_000, None)),
        ({"size": "5m", "zone": "Asia/Kolkata"}, (HOUR, None), (DAY, "Asia/Kolkata")),
        ({"size": "1d", "zone": "Europe/Paris"}, None, (DAY, "Europe/Paris")),
        ("1w", None, (7 * DAY, None)),
    ],
)
def test_folded_windows_are_made_of_whole_panes(window, hours, days):
    summary = make_job({"s": {"window": window}}, edition=2).summaries["s"]
    assert [each and (each.size, each.zone) for each in map(summary.fold_window, ("1h", "1d"))] == [hours, days]


def test_a_zone_does_not_move_windows_shorter_than_a_day():
    assert Window(size="5m", zone="Asia/Kolkata").covering(400_000) == [(300_000, 600_000)]


@pytest.mark.parametrize(
    ("summaries", "sections", "message"),
    [
        (MINUTES, {"edition": 3}, "edition: this ksketch knows the editions 1 to 2"),
        (MINUTES, {"edition": "two"}, "edition: must be a whole number"),
        (MINUTES, {"edition": True}, "edition: must be a whole number"),
        (MINUTES, {"edition": 2, "output": {"keep": "7d"}}, "output.keep: say what to keep"),
        (MINUTES, {"edition": 2, "output": {"keep": {"1h": "long"}}}, "output.keep.1h: write a duration"),
        (MINUTES, {"edition": 2, "output": {"keep": {"1w": "1d"}}}, "output.keep.1w: unknown key"),
        (MINUTES, {"edition": 2, "output": {"keep": {"windows": "never"}}}, "only '1h' and '1d' can be never"),
        (MINUTES, {"edition": 2, "output": 5}, "output: must be a mapping"),
        (MINUTES, {"edition": 2, "input": {"topics": "test-live"}}, "the job would read 'test-live'"),
        ({"s": {"window": {"size": "1m", "zone": "Europe/Paris"}}}, {}, "must be whole days.*output.keep.1d"),
        ({"s": {"window": {"size": "1h", "zone": "Asia/Kolkata"}}}, {"edition": 2}, "starts at each midnight"),
    ],
)
def test_mistakes(summaries, sections, message):
    with pytest.raises(JobFileError, match=message):
        make_job(summaries, **sections)
