"""What each released version stored must still open. Golden files are never rewritten.

For a new format version, add a file with: python -m tests.wire.test_golden VERSION
"""

import sys
from pathlib import Path

import msgpack
import pytest

from harness.jobs import make_job
from ksketch.errors import KsketchError
from ksketch.stages.outputs import Layout, Write
from ksketch.wire.bookmarks import Bookmark, Ledger, read_bookmark
from ksketch.wire.partials import Assembler, route
from ksketch.wire.state import StateLog
from tests.support.simulation import Simulation

GOLDEN = Path(__file__).parent / "golden"
METRICS = {
    "q": {"type": "quantiles", "field": "v"},
    "d": {"type": "distinct", "field": "u"},
    "h": {"type": "heavy_hitters", "field": "u"},
    "m": {"type": "stats", "field": "v"},
    "s": {"type": "sample", "size": 3},
}
SUMMARIES = {
    "windowed": {"window": "1m", "group_by": ["g"], "where": {"field": "v", "gte": 0}, "metrics": METRICS},
    "ever": {"metrics": METRICS},
}
HOPPING = {"window": {"size": "2m", "every": "1m"}, "metrics": METRICS}
GROUPS = ["é", 1, 1e-07, None]
# Small records, so that batches and cells are in several pieces.
LAYOUT = Layout(2, 700, 700)


def simulation(edition):
    summaries = SUMMARIES if edition == 1 else {**SUMMARIES, "hopping": HOPPING}
    return Simulation(make_job(summaries, edition=edition, input={"timestamp": "ts"}), partitions=1, layout=LAYOUT)


def events(first):
    return [{"ts": 1_700_000_040, "g": GROUPS[v % 4], "v": v, "u": f"user-{v % 5}"} for v in range(first, first + 100)]


def counts(summaries):
    names = {each["summary"] for each in summaries}
    return {name: [each["count"] for each in summaries if each["summary"] == name] for name in names}


def expected(edition, total):
    return {"windowed": [total // 4] * 4, "ever": [total]} | ({"hopping": [total] * 2} if edition == 2 else {})


def write_golden(version):
    """Snapshots that hold values 0 to 49, partials to replay with 50 to 99, and unmerged ones with 100 to 199."""
    run = simulation(edition=2)
    run.feed(events(0)[:50])
    run.step()
    run.hand_over_merge()
    run.feed(events(0)[50:])
    run.step()
    run.flush()
    run.feed(events(100))
    run.store(run.sketch_writes(run.sketch))
    records = [[write.topic, write.key, write.value, write.partition] for log in run.logs.values() for write in log]
    with (GOLDEN / f"topics-v{version}.msgpack").open("xb") as file:
        msgpack.pack(records, file)


@pytest.mark.parametrize(("version", "edition"), [(1, 1), (2, 2)])
def test_a_stored_job_goes_on(version, edition):
    run = simulation(edition)
    run.store(Write(*record) for record in msgpack.unpackb((GOLDEN / f"topics-v{version}.msgpack").read_bytes()))
    assert counts(run.summaries) == expected(edition, 100)
    run.restart_merge()
    run.ends["in", 0] = 200
    run.sketch = run.new_sketch_stage(run.job, [0])
    run.feed(events(200))
    run.step()
    run.flush()
    # The same keys as before, so old groups and new records met on the same partitions.
    assert counts(run.summaries) == expected(edition, 300)
    for fold in run.job.output.keep.folds:
        assert counts(run.summaries_in(run.job.fold_topic(fold))) == {"windowed": [75] * 4, "hopping": [300]}
    (ever,) = (summary["metrics"] for summary in run.summaries if summary["summary"] == "ever")
    assert (ever["q"]["quantiles"]["p50"]["value"], ever["d"]["estimate"], ever["m"]["sum"]) == (149, 5, 44_850)
    assert [item["estimate"] for item in ever["h"]["items"]] == [60] * 5
    assert len(ever["s"]["items"]) == 3


def test_a_version_1_bookmark():
    text = (
        '1{"identities":{"a-state":"4:id"},"ledger":{"read":10,"summarised":4,"filtered":3,"tombstones":2,'
        '"dead_lettered":1,"skipped":5}}'
    )
    assert read_bookmark(text) == Bookmark({"a-state": "4:id"}, Ledger(10, 4, 3, 2, 1, 5))


def test_routes_never_change():
    assert [route("s", b'{"g":%d}' % group, False, 1000) for group in range(3)] == [604, 966, 469]
    assert route("s", b'{"g":0}', True, 1000) == route("s", b"", False, 1000)


@pytest.mark.parametrize(
    "read",
    [
        lambda: Assembler().add(0, b"\x03" + bytes(40)),
        lambda: Assembler().add(0, None),
        lambda: Assembler().add(0, b"\x02" + bytes(23) + b"\x01junk"),
        lambda: Assembler().add(0, b"\x01" + bytes(23) + b"\x01junk"),
        lambda: StateLog(1000).read(b"\x03\x90", b""),
        lambda: StateLog(1000).read(b"\x01junk", b""),
        lambda: read_bookmark("2{}"),
    ],
)
def test_a_newer_or_foreign_record_is_refused(read):
    with pytest.raises(KsketchError, match="newer ksketch"):
        read()


if __name__ == "__main__":
    write_golden(int(sys.argv[1]))
