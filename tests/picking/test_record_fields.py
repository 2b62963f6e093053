"""`$key` and the like, read from a batch and from record objects."""

import itertools

import pytest

from ksketch.decoding.record import PlainRecord
from ksketch.decoding.record_batch import batch_of
from tests.support.picking import BYTES, job_of, outcome

USUAL = ["$key", "$topic", "$partition", "$timestamp", "$headers.h", "$headers.é.x"]
HEADERS = [None, [("hh", b"1"), ("", None)], [("h", b"1"), ("h", None)], [("é.x", b"\xff"), ("h", b""), ("h", b"2")]]


@pytest.mark.parametrize(
    ("paths", "types"), [(USUAL, {}), (USUAL, {"$key": "integer"}), (["$key.id", "$headers.h"], {})]
)
def test_a_batch_gives_what_its_records_give(paths, types):
    kinds = itertools.product([None, b'{"id": 5}', *BYTES], HEADERS, [-1, 1_767_607_200_000])
    records = [
        PlainRecord(b'{"a": 1}', offset, "in", 0, stamp, key, headers)
        for offset, (key, headers, stamp) in enumerate(kinds)
    ]
    job = job_of(paths, sample=False, types=types)
    expected = outcome(job, records, scan=False)
    assert expected[0].summarised == len(records)
    assert outcome(job, batch_of(records), scan=True) == expected
