"""The index topic's records, as each released version wrote them. Golden files are never rewritten.

For a new format version, add a file with: python -m tests.wire.test_golden_index VERSION
"""

import sys
from pathlib import Path

import msgpack

from ksketch.job.output import FOREVER
from ksketch.wire.coverage import Coverage, FoldCoverage, coverage_record, is_coverage, read_coverage
from ksketch.wire.index import Block, Page, Zone, is_page, page_value, read_page
from ksketch.wire.state import NEVER

GOLDEN = Path(__file__).parent / "golden"
T0 = 1_700_000_040_000
ZONES = {"é": Zone([(T0 - 600_000, T0 - 599_999), (T0, T0 + 60_001)], T0 + 60_000), "ever": Zone([(0, 1)])}
BLOCKS = [Block(100, 0, {}, FOREVER), Block(200, 0, {}, T0 - 900_000), Block(456, T0 + 70_000, ZONES)]
PAGE = Page("web-summaries", "topic-id", 3, 7, BLOCKS)
FOLDS = {"é": {"1h": FoldCoverage(1_699_999_200_000), "1d": FoldCoverage(NEVER, [(NEVER, T0)])}}
COVERAGE = Coverage(1, 4, FOLDS, ["hopping"])


def test_version_1_opens_whole():
    (page_key, page), (coverage_key, coverage) = msgpack.unpackb((GOLDEN / "index-v1.msgpack").read_bytes())
    assert is_page(page_key) and not is_coverage(page_key) and read_page(page) == PAGE
    assert is_coverage(coverage_key) and not is_page(coverage_key) and read_coverage(coverage) == COVERAGE
    # Only the same key replaces a record.
    assert (PAGE.key, coverage_record(COVERAGE)[0]) == (page_key, coverage_key)


if __name__ == "__main__":
    with (GOLDEN / f"index-v{sys.argv[1]}.msgpack").open("xb") as file:
        msgpack.pack([(PAGE.key, page_value(PAGE)), coverage_record(COVERAGE)], file)
