"""What the ways back rely on must still open. The golden file is never rewritten.

It was made with: python -m tests.wire.test_golden_recovery
"""

from pathlib import Path

import msgpack

from ksketch.decoding.record import PlainRecord
from ksketch.wire.bookmarks import Bookmark, Ledger, read_bookmark
from ksketch.wire.letters import Letter, read_letter
from ksketch.wire.partials import Assembler, Batch, Progress, ReplayProgress, split
from ksketch.wire.state import CHECKPOINT, Ahead, Checkpoint, InputState, StateLog

GOLDEN = Path(__file__).parent / "golden" / "recovery-v2.msgpack"
LEDGER, REPLAYED = Ledger(10, 4, 3, 2, 1, 5), ReplayProgress("letters-id", {0: 7}, 4, 1, 2)
INPUTS = {"input_topics": ["in"], "input_ids": {"in": "in-id"}, "replay": REPLAYED}
PROGRESS = Progress("in", 0, 15, 25, 10, 1000, [999, 1000], None, LEDGER.counts(), skipped=5, ahead=9000)
BATCH = Batch(2000, {}, {"in": 1}, [PROGRESS], {}, **INPUTS)
KNOWN = InputState(0, 25, 1000, [1000], None, 3, LEDGER.counts(), Ahead(9000, 2000, 1500), lost_through=500)
STATE = Checkpoint(sequence=3, merged_offset=8, inputs={"in": {0: KNOWN}}, refused=[6], **INPUTS)
BOOKMARK = Bookmark({}, LEDGER, input_id="in-id", first_offset=0, lost_through=500, unfinished=True, replay=REPLAYED)
LETTER = Letter("in", 0, 24, b"key", b"value", [("theirs", b"x")], "not JSON", 1000)


def test_what_was_stored_reads_as_it_was_written():
    piece, state, bookmark, (key, value, headers) = msgpack.unpackb(GOLDEN.read_bytes())
    log = StateLog(1000)
    log.read(*state)
    assert Assembler().add(0, piece) == BATCH
    assert log.take_checkpoint() == STATE
    assert read_bookmark(bookmark) == BOOKMARK
    headers = [(name, data.encode() if isinstance(data, str) else data) for name, data in headers]
    assert read_letter(PlainRecord(value, 0, _key=key, _headers=headers)) == LETTER


if __name__ == "__main__":
    (piece,), (state,) = split(BATCH, 1000), StateLog(1000).write(CHECKPOINT, STATE)
    with GOLDEN.open("xb") as file:
        msgpack.pack([piece, state, BOOKMARK.to_text(), LETTER.encode(10_000)], file)
