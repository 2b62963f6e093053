"""The index of one partition, with no broker."""

import random

import msgspec

from ksketch.core.spans import overlap
from ksketch.job.output import FOREVER
from ksketch.job.window import ALL_TIME
from ksketch.runner.partition_index import BLOCK_RECORDS, MOST_PAGES, PAGE_BLOCKS, PartitionIndex
from ksketch.wire.index import Block, Page, Zone, is_page, page_value, read_page
from ksketch.wire.state import NEVER
from ksketch.wire.summary import encode_key, window_field

MINUTE = 60_000
GOLDEN = bytes.fromhex(
    "0195a174a26964020a9294140080cdea6094cd012ccf0000018bcfe5680082a173929192cdea60ce0001d4c1ce0002bf20a4"
    "657665729291920001d3c000000000000000d3c000000000000000"
)


class Topic:
    """An index, and the compacted topic that it publishes to."""

    def __init__(self, retention=FOREVER):
        self.records, self.end, self.retention = {}, 0, retention
        self.sent = []
        self.restart()

    def restart(self, topic_id="id"):
        self.index = PartitionIndex("job", Page("t", topic_id, 0, 0, []), self.retention, self.pages, self.end)

    @property
    def pages(self):
        return sorted(map(read_page, self.records.values()), key=lambda page: page.start)

    @property
    def blocks(self):
        return [placed for page in self.pages for placed in page.placed_blocks()]

    def add(self, minute, value=b'{"final":true}', name="s", job="job", group=0, published=0):
        span = ALL_TIME if minute is None else (minute * MINUTE, (minute + 1) * MINUTE)
        record = {"job": job, "summary": name, "window": window_field(span), "group": {"g": group}}
        key = encode_key(record | {"overflow": False, "part": 0})
        self.sent.append((self.end, key, value))
        self.index.add(self.end, published, key, value)
        self.end += 1

    def publish(self):
        self.index.recheck(lambda spans: [each for each in self.sent if overlap([(each[0], each[0] + 1)], spans)])
        changes = self.index.changes()
        self.records = {key: value for key, value in (self.records | changes).items() if value}
        self.index.settle(changes)
        return changes

    def holding(self, minute, name="s"):
        wanted = [(minute * MINUTE, minute * MINUTE + 1)]
        return [
            span for span, block in self.blocks if name in block.zones and overlap(block.zones[name].starts, wanted)
        ]


def test_every_record_is_found_through_restarts_and_the_index_stays_small(monkeypatch):
    monkeypatch.setattr("ksketch.runner.partition_index.BLOCK_RECORDS", 4)
    topic, rng, minutes = Topic(), random.Random(1), []
    for offset in range(4 * PAGE_BLOCKS * MOST_PAGES + 1000):
        minutes.append(rng.randrange(offset + 1) // 2 if rng.random() < 0.02 else offset // 2)
        topic.add(minutes[-1])
        if rng.random() < 0.002:
            topic.publish()
            topic.restart()
    topic.publish()
    assert len(topic.pages) == MOST_PAGES and not topic.publish()
    assert [span[0] for span, _ in topic.blocks] == [0, *(span[1] for span, _ in topic.blocks[:-1])]
    for (start, end), block in topic.blocks:
        assert all(overlap(block.zones["s"].starts, [(m * MINUTE, m * MINUTE + 1)]) for m in minutes[start:end])
    assert sum(end - start for start, end in topic.holding(minutes[-3] - 100)) <= 12


def test_a_stray_window_does_not_widen_a_block_and_foreign_records_are_passed_over():
    topic = Topic()
    for minute in (1000, 1001, 5, 1002):
        topic.add(minute)
    topic.add(9000, b'{"final":false}')
    topic.add(500, job="other")
    for key in (None, b"\xff", b'{"job":"job","group":1}'):
        topic.index.add(topic.index.position, 0, key, b"x")
    topic.publish()
    assert [bool(topic.holding(minute)) for minute in (5, 500, 1001, 2000, 9000)] == [True, False, True, False, True]
    assert topic.blocks[0][1].zones["s"].closed == 1003 * MINUTE


def test_expired_pages_shrink_to_what_was_lost():
    topic, count = Topic(retention=128_000), 3 * PAGE_BLOCKS
    for minute in range(count):
        topic.add(minute, published=2000 * minute)
    topic.publish()
    topic.index.expire(count - 1)
    assert None in topic.publish().values()
    assert [len(page.blocks) for page in topic.pages] == [1, PAGE_BLOCKS]
    assert topic.blocks[0][1].zones["s"].closed == 2 * PAGE_BLOCKS * MINUTE


def test_what_expired_unread_is_bounded_by_the_next_window_to_close():
    topic = Topic()
    topic.end = 50
    topic.index.expire(50)
    topic.add(2, b'{"final":true,"late":true}')
    topic.publish()
    assert topic.blocks[0][1].unread_through == FOREVER
    topic.restart()
    topic.add(7)
    topic.publish()
    assert [block.unread_through for _, block in topic.blocks] == [8 * MINUTE, NEVER]


def test_the_tombstones_of_a_reset_void_the_earlier_finals():
    topic = Topic()
    for value in (b'{"final":true}', None):
        for minute in range(BLOCK_RECORDS):
            topic.add(minute, value)
    topic.publish()
    assert [block.zones["s"].closed for _, block in topic.blocks] == [NEVER, NEVER] and len(topic.holding(3)) == 2


def test_a_tombstone_voids_only_its_own_final():
    topic = Topic()
    for minute in range(BLOCK_RECORDS):
        topic.add(minute // 2, group=minute % 2)
    last = BLOCK_RECORDS // 2 - 1
    for minute, group, closed in ((3, 0, last + 1), (last, 0, last + 1), (last, 1, last)):
        topic.add(minute, None, group=group)
        topic.publish()
        assert topic.blocks[0][1].zones["s"].closed == closed * MINUTE and len(topic.holding(minute)) == 2


def test_a_late_part_of_an_open_window_does_not_pass_for_the_newest_final():
    topic = Topic()
    topic.add(1)
    for minute in (5, 500_000):
        topic.add(minute, b'{"final":true,"late":true}', published=6 * MINUTE)
    topic.publish()
    zone = topic.blocks[0][1].zones["s"]
    assert (zone.closed, zone.late) == (2 * MINUTE, 6 * MINUTE)


def test_an_all_time_summary_is_found_only_where_a_group_has_its_newest_record():
    topic = Topic()
    topic.add(None, name="ever", group="quiet")
    for _ in range(5 * BLOCK_RECORDS):
        topic.add(None, name="ever", group="busy")
    topic.publish()
    assert topic.holding(0, "ever") == [(0, BLOCK_RECORDS), (5 * BLOCK_RECORDS, topic.end)]
    topic.restart()
    topic.add(None, name="ever", group="busy")
    topic.publish()
    assert topic.holding(0, "ever")[0] == (0, BLOCK_RECORDS)


def test_pages_of_an_earlier_topic_are_deleted():
    topic = Topic()
    topic.add(1)
    topic.publish()
    topic.restart("another id")
    assert topic.index.position == 0 and list(topic.publish().values()) == [None]


def test_version_1_stays_readable_and_other_bytes_are_passed_over():
    zones = {"s": Zone([(60_000, 120_001)], 180_000), "ever": Zone([(0, 1)])}
    page = Page("t", "id", 2, 10, [Block(20, 0, {}, 60_000), Block(300, 1_700_000_000_000, zones)])
    assert read_page(GOLDEN) == page and page.key == b"\x01page:t:2:10" and is_page(page.key)
    assert read_page(page_value(page)) == page
    for value in (b"", b"\x02" + GOLDEN[1:], GOLDEN[:-1], b"\x01" + msgspec.msgpack.encode({"a": 1})):
        assert read_page(value) is None


def test_a_group_field_named_like_a_records_own_does_not_mislead():
    topic = Topic()
    topic.add(0, b'{"group":{"final":false,"late":false,"metrics":1},"late":false,"final":true,"metrics":{}}')
    topic.add(1, b'{"group":{"final":true,"late":false,"metrics":1},"late":false,"final":false,"metrics":{}}')
    topic.add(2, b'{"group":{},"late":true,"final":true,"metrics":{"final":false}}', published=10 * MINUTE)
    topic.publish()
    assert [(block.zones["s"].closed, block.zones["s"].late) for _, block in topic.blocks] == [(MINUTE, 3 * MINUTE)]
