"""The table and the lines, over records that the real stages made."""

import io
import logging
import re

import pytest
from rich.cells import cell_len
from rich.console import Console

from harness.jobs import make_job, run_locally
from ksketch.errors import KsketchError
from ksketch.terminal import plain_table
from ksketch.terminal.board import Board
from ksketch.terminal.choice import Choice
from ksketch.terminal.lines import Lines, summary_line
from ksketch.terminal.readings import number_text, value_text
from ksketch.terminal.screen import Screen

METRICS = {
    "latency": {"type": "quantiles", "field": "ms", "quantiles": [0.5, 0.99]},
    "users": {"type": "distinct", "field": "user"},
    "top": {"type": "heavy_hitters", "field": "user"},
    "size": {"type": "stats", "field": "ms"},
    "seen": {"type": "sample", "field": "user", "size": 1},
}
JOB = make_job({"pages": {"group_by": ["page"], "window": "1m", "metrics": METRICS}}, input={"timestamp": "ts"})
NOON = 1_700_049_600


def summarise(events, job=JOB):
    return run_locally(job, [{"ts": NOON, "ms": 1, "user": "ann", **event} for event in events])[0]


def picture(records, width=200, height=24, job=JOB, **choice):
    console = Console(file=io.StringIO(), width=width, height=height)
    screen = Screen(Choice(job, **choice), list, console)
    screen.show(records)
    console.print(screen.picture())
    return console.file.getvalue()


def pages(text):
    return re.findall(r"/\w+", text)


def test_a_line_and_a_row_hold_the_right_values():
    (record,) = summarise([{"page": "/a", "ms": ms} for ms in (10, 20, 3000, "slow")])
    assert summary_line(record) == (
        "pages  2023-11-15T12:00:00Z  final  page=/a  count=4  latency.p50=20  latency.p99=3,000  latency.invalid=1  "
        "users=1  top.item=ann  top.count=4  size.mean=1,010  size.invalid=1  seen=ann"
    )
    row = next(line for line in picture([record]).splitlines() if "/a" in line)
    assert " ".join(row.split()) == "12:00:00 final /a 4 20 3,000 1 1 ann 4 1,010 1 ann"


def test_estimates_come_with_their_bounds():
    (record,) = summarise([{"page": "/a", "user": user} for user in range(20_000)])
    users = record["metrics"]["users"]
    expected = f"{users['estimate']:,} [{users['lower']:,}..{users['upper']:,}]"
    assert expected in summary_line(record)
    assert expected in " ".join(picture([record]).split())


def test_a_metric_that_counted_nothing_shows_a_dash():
    (record,) = summarise([{"page": None, "ms": None, "user": None}])
    assert summary_line(record).endswith(
        "page=null  count=1  latency.p50=-  latency.p99=-  users=-  top.item=-  top.count=-  size.mean=-  seen=-"
    )


@pytest.mark.parametrize("text", ["\x1b[2Jx", "a\nb\rc", "\x9b31m", "\u202eabc", "\x1b]0;t\x07", "[red]x[/]", ":tada:"])
def test_users_text_stays_text(text):
    records = summarise([{"page": text, "user": text}])
    assert summary_line(records[0]).isprintable()
    shown = picture(records)
    assert shown.replace("\n", "").isprintable()
    assert shown.count(value_text(text)) == 3


def test_different_values_look_different():
    values = [1, "1", True, "true", None, "null", "", " ", '""', "a", "a ", [1], "[1]", "(overflow)", "-"]
    texts = {value_text(value) for value in values}
    assert len(texts) == len(values)
    assert texts.isdisjoint({"(overflow)", "-"})


@pytest.mark.parametrize(
    ("number", "text"), [(0, "0"), (0.001234, "0.00123"), (99.96, "100"), (-1234.6, "-1,235"), (1e300, "1e+300")]
)
def test_numbers(number, text):
    assert number_text(number) == text


@pytest.fixture(scope="module")
def many_groups():
    events = [{"page": f"/p{index}", "ms": index} for index in range(3000)]
    return summarise(events + [{"page": "/p7"}] * 5 + [{"page": "/p9"}] * 3 + [{"page": "日本語" * 40}] * 2)


@pytest.mark.parametrize(("width", "height"), [(20, 10), (40, 12), (80, 24), (300, 80)])
def test_thousands_of_groups_fit_the_terminal(many_groups, width, height):
    lines = picture(many_groups, width, height).splitlines()
    assert len(lines) == height - 2
    assert max(map(cell_len, lines)) <= width


def test_the_largest_groups_come_first_and_the_rest_are_counted(many_groups):
    shown = picture(many_groups)
    assert pages(shown)[:2] == ["/p7", "/p9"]
    assert f"{3000 - len(pages(shown)):,} not shown" in shown


def test_sorting_and_filtering(many_groups):
    assert pages(picture(many_groups, sort="latency.p99"))[:2] == ["/p2999", "/p2998"]
    shown = picture(many_groups, groups=["page=/p29?9", "page=/p7"], metrics=["users"])
    assert sorted(pages(shown)) == [*(f"/p29{digit}9" for digit in range(10)), "/p7"]
    assert "users" in shown
    assert "latency" not in shown


def test_overflow_comes_first():
    job = make_job({"pages": {"group_by": ["page"], "max_groups": 1}})
    shown = picture(summarise([{"page": "/a"}] * 5 + [{"page": f"/{index}"} for index in range(9)], job), job=job)
    assert shown.index("(overflow)") < shown.index("/")


def test_a_window_in_the_future_does_not_hide_the_present():
    (record,) = summarise([{"page": "/now"}])
    stray = {**record, "window": {"start": "2999-01-01T00:00:00Z", "end": ""}, "group": {"page": "/stray"}}
    earlier = {**record, "window": {"start": "2023-11-15T11:59:00Z", "end": ""}, "group": {"page": "/earlier"}}
    assert pages(picture([earlier, record, stray])) == ["/now", "/earlier", "/stray"]


def test_a_revision_replaces_its_row_and_a_late_part_gets_its_own():
    (record,) = summarise([{"page": "/a"}])
    shown = picture([record, {**record, "count": 777}, {**record, "part": 5, "late": True, "count": 33}])
    assert re.findall(r"(final|late) +/a +(\d+)", shown) == [("final", "777"), ("late", "33")]


def test_an_open_row_includes_its_late_parts_and_a_removed_part_leaves():
    (final,) = summarise([{"page": "/a", "ms": 10}])
    (other,) = summarise([{"page": "/a", "ms": 30}] * 3)
    draft, late = final | {"final": False}, other | {"part": 5, "late": True}

    def rows(*records):
        return sorted(re.findall(r"(open|final|late) +/a +(\d+) +(\d+)", picture(records)))

    assert rows(draft, late) == rows(late, draft) == [("open", "4", "30")]
    assert rows(late, draft, final) == [("final", "1", "10"), ("late", "3", "30")]
    assert rows(draft, late, late | {"removed": True}) == [("open", "1", "10")]
    assert rows(draft, late, final | {"removed": True}) == [("late", "3", "30")]
    assert "Waiting for summaries" in picture([final, final | {"removed": True}])


def test_old_windows_are_forgotten():
    board = Board()
    for record in summarise([{"page": "/a", "ts": NOON + 60 * minute} for minute in range(1440)]):
        board.add(record, 0)
    assert len(board) == 500
    assert board.top(1)[0][0]["window"]["start"] == "2023-11-16T11:59:00Z"


def test_a_warning_stays_on_the_screen():
    console = Console(file=io.StringIO(), width=80, height=24)
    with Screen(Choice(JOB), list, console) as screen:
        logging.getLogger("ksketch.kafka").warning("Waiting for %s", "\x1b[2JKafka")
        console.print(screen.picture())
    assert r"Waiting for \x1b[2JKafka" in console.file.getvalue()


def test_lines_once_prints_each_part_once(capsys):
    (record,) = summarise([{"page": "/a"}])
    still_open = {**record, "final": False, "group": {"page": "/b"}}
    with Lines(Choice(JOB), once=True) as lines:
        lines.show([still_open, {**record, "final": False}, record, {**still_open, "count": 2}])
    assert re.findall(r"(\w+)  page=(\S+)  count=(\d+)", capsys.readouterr().out) == [
        ("final", "/a", "1"),
        ("open", "/b", "2"),
    ]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"summaries": ["page"]}, "--summary.*'pages'"),
        ({"groups": ["/a"]}, "FIELD=VALUE"),
        ({"groups": ["zzz=1"]}, "--group.*Choose from page"),
        ({"metrics": ["latncy"]}, "--metric.*'latency'"),
        ({"sort": "latency.p95"}, "--sort.*'latency.p"),
        ({"sort": "users", "metrics": ["size"]}, "--sort.*size.mean"),
    ],
)
def test_a_misspelt_name_is_an_error(choice, message):
    with pytest.raises(KsketchError, match=message):
        Choice(JOB, **choice)


@pytest.mark.parametrize("share", [0.995, 0.9996, 0.99951, 0.9999997])
def test_a_share_near_1_does_not_read_as_all(share):
    assert number_text(share) == plain_table.number(share) == str(share)
