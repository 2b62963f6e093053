"""The compiled reader of times against the general parser."""

import json
import random
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest

from harness.jobs import make_job
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.timestamps import EARLIEST, LATEST, Dater, parse_time, zone_named
from tests.picking.test_avro import SEEDS
from tests.support.picking import outcome

# Berlin's clocks change an hour after the first two, and its year ends after the third.
STARTS = [datetime(2026, 3, 29, 1, 59), datetime(2026, 10, 25, 2, 59), datetime(2026, 12, 31, 23, 59)]
STAMP = 1_790_000_000_000
SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%f",
    "%Y-%m-%d %H:%M:%S,%f",
    "%Y-%m-%dT%H:%M:%S+0100",
    "%Y-%m-%d %H:%M:%S.%f +0000 UTC",
    "%Y/%m/%d %I:%M:%S %p",
    "%d/%b/%Y:%H:%M:%S -0700",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%Y-%m-%d %H:%M",
    "%Y-%m-%d",
]
PATTERNS = ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %H:%M:%S.%f"]
MISLEADING = ["%b %d %H:%M:%S", "%H:%M:%S", "%Y-%m-%d %S:%M:%H", "%Y-%m %H:%M:%S.%d", "%Y-%m-%dT%H:%M:%S+01:00:30"]


def left_to_python(times, format="auto", zone=None):
    """Checks that each record gets the general parser's time, and gives how many were dated by that."""
    timestamp = {"field": "t", "format": format, "zone": zone}
    job = make_job({"s": {"window": "1ms", "group_by": "$offset"}}, input={"timestamp": timestamp})
    records = [PlainRecord(json.dumps({"t": each}).encode(), at, "in", 0, STAMP) for at, each in enumerate(times)]
    calls, date = [], Dater.date
    with patch.object(Dater, "date", lambda *arguments: calls.append(0) or date(*arguments)):
        cells = outcome(job, records, scan=True)[2]
    parsed = {offset: parse_time(each, format, zone_named(zone), STAMP) for offset, each in enumerate(times)}
    assert {json.loads(group)["$offset"]: pane for _, pane, group, _ in cells} == {
        offset: moment for offset, moment in parsed.items() if moment is not None and EARLIEST <= moment < LATEST
    }
    return len(calls)


def spelt(spelling, chance, count):
    moments = [chance.choice(STARTS) + timedelta(seconds=chance.uniform(0, 120)) for _ in range(count)]
    return [moment.strftime(spelling) for moment in moments]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_ordinary_spellings_are_parsed_once_a_minute(zone):
    chance = random.Random(1)
    for spelling in SPELLINGS + PATTERNS:
        assert left_to_python(spelt(spelling, chance, 60), spelling if spelling in PATTERNS else "auto", zone) < 30


@pytest.mark.parametrize("seed", SEEDS)
def test_damaged_and_misleading_text_is_read_as_the_parser_reads_it(seed):
    chance = random.Random(seed)

    def damaged(text):
        at = chance.randrange(len(text))
        return text[:at] + chance.choice([*"01569:., ", "", "60"]) + text[at + 1 :]

    for spelling in SPELLINGS + PATTERNS + MISLEADING:
        texts = spelt(spelling, chance, 20)
        texts = [each for text in texts for each in [text, text, *[damaged(text)] * 2]]
        for format in {"auto", spelling}:
            left_to_python(texts, format, chance.choice([None, "Europe/Berlin"]))


def test_a_leap_second_stays_in_its_minute():
    assert left_to_python(["2016-12-31 23:59:59.5"] * 2 + ["2016-12-31 23:59:60.5"] * 2) == 3


@pytest.mark.parametrize("format", ["auto", "days", "seconds", "milliseconds", "microseconds", "nanoseconds"])
@pytest.mark.parametrize("seed", SEEDS)
def test_numbers_in_any_unit_and_as_text(seed, format):
    chance = random.Random(seed)
    sizes = [chance.random() * 10 ** chance.randrange(20) for _ in range(150)]
    numbers = [each for size in sizes for each in (int(size), round(size, chance.randrange(7)), -int(size))]
    times = numbers + list(map(str, numbers))
    assert left_to_python(times, format) < 0.9 * len(times)


def test_ordinary_numbers_need_no_parser():
    seconds = datetime(2026, 1, 5, tzinfo=UTC).timestamp()
    assert left_to_python([str(int(seconds)), f"{seconds + 0.25}", seconds * 1000 + 0.5]) == 0
    assert left_to_python([seconds, seconds + 1.001, str(int(seconds))], "seconds") == 0
