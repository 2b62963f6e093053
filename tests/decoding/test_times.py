"""Every spelling of a time, and which field dates a record."""

import json
import random
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from harness.jobs import job_text, make_job, run_locally
from ksketch.core.values import epoch_milliseconds, iso_time
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.timestamps import Dater, fitting_formats, parse_time, time_warnings
from ksketch.errors import BadRecordError, KsketchError
from ksketch.job import parse_job
from ksketch.runner.local import LocalRun
from ksketch.verification.replay import replay

MOMENT, SECONDS = "2026-03-02T08:15:00Z", 1_772_439_300
BERLIN = {"zone": "Europe/Berlin"}

STATING_A_ZONE = [
    "Mon Mar 02 08:15:00 +0000 2026",
    "Mon Mar 02 2026 09:15:00 GMT+0100 (Central European Standard Time)",
    "Mon Mar 02 2026 16:15:00 GMT+0800 (中国标准时间)",
    "Mon Mar  2 03:15:00 EST 2026",
    "2026-03-02 09:15:00 CET",
    "2026-03-02 00:15:00.000 PST",
    "2026-03-02 08:15:00 UTC",
    "2026-03-02 08:15:00 GMT",
    "2026-03-02 13:45:00 UTC+5:30",
    "2026-03-02 17:15:00 Asia/Tokyo",
    "2026-03-02T17:15:00[Asia/Tokyo]",
    "2026-03-02T08:15:00Z[UTC]",
    "2026-03-02 08:15:00.000000123 +0000 UTC m=+0.000012345",
    "2026-03-02 11:15:00 +0300 +03",
    "2026-03-02 16:15:00 +0800 CST",
    "20260302t081500z",
    "20260302T081500 UTC",
    "Mon, 2 Mar 2026 03:15:00 -0500 (EST)",
    "Monday, March 2nd, 2026 at 3:15 AM EST",
    "02-MAR-2026 08:15:00 UTC",
    "/Date(1772439300000+0100)/",
    {"seconds": SECONDS, "nanos": 999},
    {"seconds": str(SECONDS)},
    {"seconds": {"low": SECONDS, "high": 0, "unsigned": False}, "nanos": 0},
    *("20260302081500Z", "20260302031500.000-0500"),
    {"_seconds": SECONDS, "_nanoseconds": 0},
    {"epochSecond": SECONDS, "nanoOfSecond": 0},
    {"$date": MOMENT},
    {"$date": SECONDS * 1000},
    {"$date": {"$numberLong": f"{SECONDS}000"}},
    {"$numberLong": f"{SECONDS}000"},
    {"$timestamp": {"t": SECONDS, "i": 3}},
]
LOCAL = [
    *(20260302091500, "20260302091500", 20260302091500.0, 20260302091500000),
    *([2026, 3, 2, 9, 15], [2026, 3, 2, 9, 15, 0], [2026, 3, 2, 9, 15, 0, 999]),
    *("02.03.2026 09:15", "2.3.2026, 09:15:00", "2 Mar 2026 09:15", "Mar 2, 2026, 9:15:00\u202fAM"),
    *("Mon Mar  2 09:15:00 2026", "2026-03-02 09:15:00,000", "2026.03.02 09:15", "2026-03-02T09:15:00"),
    "Mar 2, 2026 @ 09:15:00.000",
]
BY_FORMAT = [
    ("2026-03-02 08:15:00 UTC", "%Y-%m-%d %H:%M:%S %Z"),
    ("2026-03-02 08:15:00 GMT", "%Y-%m-%d %H:%M:%S %Z"),
    ("Mon Mar 02 03:15:00 EST 2026", "%a %b %d %H:%M:%S %Z %Y"),
    ("02/03/2026 17:15 Asia/Tokyo", "%d/%m/%Y %H:%M %Z"),
    ("02/03/2026 10:15 +0200 EET", "%d/%m/%Y %H:%M %z %Z"),
    ("2026-03-02 08:15:00 UTC", "%Y-%m-%d %H:%M:%S UTC"),
    ("2026-03-02T08:15:00Z", "%Y-%m-%dT%H:%M:%SZ"),
    ("2026-03-02 10:15 GMT+0200", "%Y-%m-%d %H:%M GMT%z"),
    ("02/03/2026 09:15:00.000000999", "%d/%m/%Y %H:%M:%S.%f"),
    ("20260302091500000000999", "%Y%m%d%H%M%S%f"),
    (202603020915.0, "%Y%m%d%H%M"),
    (46083.385416666664, "spreadsheet"),
]


def dated(values, **options):
    """Each value's time through the whole per-record path, or the reason for its dead letter."""
    job = make_job({"s": {"window": "1ms", "group_by": "$offset"}}, input={"timestamp": {"field": "t", **options}})
    summaries, letters, _ = run_locally(job, [{"t": value} for value in values])
    found = {each["group"]["$offset"]: each["window"]["start"] for each in summaries}
    headers = [dict(letter.headers) for letter in letters]
    found |= {int(each["ksketch.offset"]): each["ksketch.reason"] for each in headers}
    return [found[offset] for offset in range(len(values))]


def at(text):
    return epoch_milliseconds(datetime.fromisoformat(text))


@pytest.mark.parametrize("options", [{}, BERLIN, {"zone": "America/New_York"}])
def test_a_stated_zone_wins(options):
    assert dated(STATING_A_ZONE, **options) == [MOMENT] * len(STATING_A_ZONE)


def test_local_times_follow_the_zone():
    assert dated(LOCAL, **BERLIN) == [MOMENT] * len(LOCAL)
    days = ["14.03.2026", "14 Mar 2026", "14 March 2026", "March 14, 2026", 20260314, 20260314.0, [2026, 3, 14]]
    assert dated(days, **BERLIN) == ["2026-03-13T23:00:00Z"] * len(days)


@pytest.mark.parametrize(("value", "format"), BY_FORMAT)
def test_formats(value, format):
    assert dated([value], format=format, **BERLIN) == [MOMENT]


def test_edges_of_the_clock():
    assert dated(["2016-12-31T23:59:60Z", "1 Jan 2026 12:05 AM", "1 Jan 2026 12:05 PM", {"$date": -1000}]) == [
        *("2016-12-31T23:59:59.999Z", "2026-01-01T00:05:00Z", "2026-01-01T12:05:00Z", "1969-12-31T23:59:59Z")
    ]
    # The hour that occurs twice is told apart by its abbreviation.
    twice = ["2026-10-25 02:30:00 CEST", "2026-10-25 02:30:00 CET", "2026-10-25 02:30:00"]
    assert dated(twice, **BERLIN) == ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z", "2026-10-25T00:30:00Z"]


@pytest.mark.parametrize(
    "value",
    [
        *("2026-03-02 08:15:00 XYZ", "2026-03-02 08:15 Mars/Olympus", "2026-03-02 08:15 +25:00", "31 Feb 2026"),
        *("2 Mar 2026 13:00 PM", "2 Xyz 2026", [2026, 3], [2026, 3, 2.5], {"seconds": "x"}, {"$date": None}),
        {"year": 126, "minutes": 15, "seconds": 0},
    ],
)
def test_what_is_no_time(value):
    assert "is not a time" in dated([value])[0]


def test_an_abbreviation_with_several_meanings_needs_the_zone():
    assert "set input.timestamp.zone" in dated(["2026-03-02 16:15:00 CST"])[0]
    assert "set input.timestamp.zone" in dated(["Mar 2 16:15 CST"], format="%b %d %H:%M %Z", **BERLIN)[0]
    assert dated(["2026-03-02 16:15:00 CST"], zone="Asia/Shanghai") == [MOMENT]
    assert dated(["2026-03-02 02:15:00 CST"], zone="America/Chicago") == [MOMENT]
    assert dated(["2026-03-02 13:45:00 IST"], zone="Asia/Kolkata") == [MOMENT]


def test_a_date_that_needs_a_format_is_told_which():
    either, day_first, month_first = dated(["01/02/2026", "14/03/2026 08:15", "3/14/2026 8:15:00 PM"])
    assert either.endswith("format to '%d/%m/%Y' or '%m/%d/%Y'")
    assert day_first.endswith("format to '%d/%m/%Y %H:%M'")
    assert month_first.endswith("format to '%m/%d/%Y %I:%M:%S %p'")
    assert fitting_formats(["01/02/2026", "13/02/2026"]) == ["%d/%m/%Y"]


def test_numbers_that_could_be_dates_draw_a_warning(caplog):
    assert dated([SECONDS, 2026030208])[1].startswith("2034") and not caplog.text
    dated([2026030208, 2026030209])
    assert "also spells 2026-03-02T08:00:00Z. Set input.timestamp.format to '%Y%m%d%H' or to seconds" in caplog.text
    dated(["202603020815"])
    assert "'%Y%m%d%H%M' or to milliseconds" in caplog.text


@pytest.mark.parametrize(
    ("text", "format", "stamped", "expected"),
    [
        ("Mar  6 02:00:15", "auto", "2021-03-06T02:00:16", "2021-03-06T02:00:15Z"),
        ("Mar  6 02:00:15", "%b %d %H:%M:%S", "2021-12-19", "2021-03-06T02:00:15Z"),
        ("Dec 31 23:59:59", "%b %d %H:%M:%S", "2022-01-01T00:00:01", "2021-12-31T23:59:59Z"),
        ("Jan  1 00:00:01", "auto", "2021-12-31T23:59:59", "2022-01-01T00:00:01Z"),
        ("Feb 29 12:00:00", "%b %d %H:%M:%S", "2026-03-01", "2024-02-29T12:00:00Z"),
        ("0306 02:00:15.123456", "%m%d %H:%M:%S.%f", "2021-03-07", "2021-03-06T02:00:15.123Z"),
        ("23:59:58", "%H:%M:%S", "2021-03-07T00:00:03", "2021-03-06T23:59:58Z"),
        ("31 23:59", "%d %H:%M", "2021-04-01T00:00:03", "2021-03-31T23:59:00Z"),
        ("01 00:01", "%d %H:%M", "2021-12-31T23:59:59", "2022-01-01T00:01:00Z"),
        ("59:58", "%M:%S", "2021-03-07T00:00:03", "2021-03-06T23:59:58Z"),
    ],
)
def test_what_a_time_leaves_out_comes_from_the_record(text, format, stamped, expected):
    dater = Dater(make_job({"s": {"window": "1m"}}, input={"timestamp": {"field": "t", "format": format}}))
    assert iso_time(dater.date([text], PlainRecord(b"", 0, _timestamp=at(stamped)))) == expected


def test_each_topic_has_its_own_timestamp():
    timestamp = [
        {"topics": "orders", "field": "t", "format": "%d/%m/%Y %H:%M", **BERLIN},
        {"topics": ["^clicks"], "field": "t"},
        {"topics": ["^clicks"], "field": "when"},
        {"topics": "pings", "field": "$timestamp"},
    ]
    job = make_job({"s": {"window": "1m"}}, input={"topics": ["orders", "pings", "^c"], "timestamp": timestamp})
    events = [
        *(("orders", {"t": "02/03/2026 09:15"}), ("clicks-eu", {"t": SECONDS}), ("clicks-us", {"when": MOMENT})),
        *(("pings", {"t": 5}), ("orders", {"t": SECONDS}), ("clicks-eu", {}), ("carts", {"t": SECONDS})),
    ]
    records = [
        PlainRecord(json.dumps(event).encode(), offset, topic, 0, SECONDS * 1000 if topic == "pings" else 0)
        for offset, (topic, event) in enumerate(events)
    ]
    writes = list(LocalRun(job).summarise(records))
    (summary,) = [json.loads(write.value) for write in writes if write.topic == job.summary_topic]
    assert (summary["window"]["start"], summary["count"]) == (MOMENT, 4)
    assert [dict(write.headers)["ksketch.reason"] for write in writes if write.topic == job.dead_letter_topic] == [
        f"the timestamp field 't' is not a time: {SECONDS}",
        "the timestamp field 't' or 'when' is missing",
        "no entry of input.timestamp is for this topic",
    ]
    assert [each.moment for each in replay(job, records)] == [SECONDS * 1000] * 4


def test_a_list_of_fields_takes_the_first_that_is_a_time(caplog):
    job = make_job({"s": {"window": "1m"}}, input={"timestamp": ["ts", "when", "unused"]})
    (summary,), _, _ = run_locally(job, [{"ts": SECONDS, "when": 0}, {"when": SECONDS}, {"ts": "", "when": MOMENT}])
    assert (summary["window"]["start"], summary["count"]) == (MOMENT, 3) and not caplog.text


@pytest.mark.parametrize(
    ("timestamp", "message"),
    [
        ([], "input.timestamp: this is empty"),
        (["a", {"field": "b", "zome": "UTC"}], "input.timestamp.1.zome: unknown key. Did you mean 'zone'?"),
        ({"field": "b", "format": "%d %d"}, "input.timestamp.format: not a strptime pattern"),
        ([{"field": "a", "topics": "im"}], "names the topic 'im', which the job does not read"),
        ([{"field": "a", "topics": "^x"}], "no 'timestamp' is for the topic 'in'"),
    ],
)
def test_mistakes(timestamp, message):
    with pytest.raises(KsketchError, match=re.escape(message)):
        parse_job(job_text({"s": {}}, input={"timestamp": timestamp}))


def test_random_times_come_back_from_each_spelling():
    chance = random.Random(3)
    stated = ["%a %b %d %H:%M:%S %z %Y", "%a %b %d %Y %H:%M:%S GMT%z (Some Time)", "%d %B %Y %I:%M:%S %p %Z"]
    for _ in range(500):
        zone = ZoneInfo(chance.choice(["Europe/Berlin", "America/Los_Angeles", "Australia/Adelaide", "Asia/Tokyo"]))
        moment = (datetime(2000, 1, 1, tzinfo=UTC) + timedelta(seconds=chance.randrange(10**9))).astimezone(zone)
        for pattern in stated:
            text = moment.strftime(pattern)
            assert parse_time(text) == parse_time(text, pattern) == moment.timestamp() * 1000, text


def mangled(chance, value):
    odd = [None, True, -1, 0, 1e308, 10**400, "", "9" * 400, [], {}, "\ud800", "٢٠٢٦", 0.5, 2**63]
    if isinstance(value, dict):
        return {key: mangled(chance, inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [chance.choice(odd) if chance.random() < 0.2 else part for part in value]
    if chance.random() < 0.1:
        return chance.choice(odd)
    text = str(value)
    for _ in range(chance.randrange(1, 4)):
        start = chance.randrange(len(text) + 1)
        piece = chance.choice([*"0123456789:-+./ TZ%[(\0\n²٢", "", "0000", "9999", text[start:], " " * 150, "/A" * 40])
        text = text[:start] + piece + text[start + chance.randrange(3) :]
    return text


@pytest.mark.parametrize("rounds", [4000, pytest.param(150_000, marks=pytest.mark.slow)])
def test_no_value_crashes_the_parsers(rounds):
    chance, outcomes = random.Random(rounds), {"read": 0, "refused": 0}
    seeds = [(value, "auto") for value in [*STATING_A_ZONE, *LOCAL, "14/03/26 8:15 PM", "Feb 29 01:02:03"]] + BY_FORMAT
    seeds += [("Mar 6 02:00 CET", "%b %d %H:%M %Z"), ("02:00:15", "%H:%M:%S"), (20514, "days")]
    jobs = {
        format: make_job({"s": {"window": "1d"}}, input={"timestamp": {"field": "t", "format": format, **BERLIN}})
        for format in {format for _, format in seeds}
    }
    for _ in range(rounds):
        seed, format = chance.choice(seeds)
        job, value = jobs[format], mangled(chance, seed)
        record = PlainRecord(b"", 0, _timestamp=chance.choice([-1, 0, SECONDS * 1000, at("8999-12-31"), 2**62]))
        list(time_warnings(job.input.timestamp, [value]))
        try:
            assert iso_time(Dater(job).date([value], record))
            outcomes["read"] += 1
        except BadRecordError:
            outcomes["refused"] += 1
    assert min(outcomes.values()) > rounds / 20


@pytest.mark.parametrize("value", [20260302081500.25, "20260302081500.250"])
def test_a_date_as_digits_may_have_a_fraction_of_a_second(value):
    assert parse_time(value) == SECONDS * 1000 + 250
