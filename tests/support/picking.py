"""Holds the pickers against the library decoders: the cells and the dead letters must be the same, byte for byte."""

from unittest.mock import patch

from harness.jobs import make_job
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.record import PlainRecord
from ksketch.decoding.record_batch import RecordBatch
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.partials import Assembler
from tests.support.schemas import damaged

TEXTS = ["", "x", "12.5", "a long text that spans several words", "é€😀", '"\\\0', "y" * 300]
INTEGERS = [0, 1, -1, 127, 128, -33, -129, 2**15, 2**31 - 1, -(2**31)]
LONGS = [*INTEGERS, 2**53 + 1, 2**63 - 1, -(2**63), 1_767_607_200_000, 1_767_607_200_123_456, 951_782_400_000]
FLOATS = [0.0, -0.0, 1.0, 0.1, -12.75, 1e22, 2.0**63, 1e-30, float("inf"), float("nan")]
BYTES = [b"", b"x", b"\xff\xfe", "é".encode(), b"\xed\xa0\x80", b"\x80\0", b"\x01" * 7, b"\x7f" * 8, b"\x01" * 20]


def random_long(chance):
    return chance.choice([chance.choice(LONGS), chance.getrandbits(chance.randrange(1, 64))])


def some_damaged(payloads, chance):
    """Half of them, and some of those in just one bit, which is more often still valid."""

    def with_a_bit_flipped(payload):
        at = chance.randrange(len(payload) + 1)
        return (
            payload[:at] + bytes(byte ^ 1 << chance.randrange(8) for byte in payload[at : at + 1]) + payload[at + 1 :]
        )

    ways = [lambda payload: payload] * 2 + [with_a_bit_flipped, lambda payload: damaged(payload, chance)]
    return [chance.choice(ways)(payload) for payload in payloads]


def paths_of(value, prefix=""):
    """Every path into a decoded value, also those that end at an object or an array."""
    if isinstance(value, dict):
        inner = [(f"{prefix}.{key}" if prefix else key, each) for key, each in value.items() if key]
    elif isinstance(value, list):
        inner = [(f"{prefix}[{index}]", value[index]) for index in (0, -1) if value]
    else:
        inner = []
    for path, each in inner:
        yield path, isinstance(each, dict | list)
        yield from paths_of(each, path)


def some_paths(events, chance, count=4):
    found = sorted({each for event in events for each in paths_of(event)})
    paths = [path for path, nests in found if (not nests or chance.random() < 0.05) and path.count(".") < 6]
    return list(dict.fromkeys([*chance.sample(paths, min(count, len(paths))), "nowhere"]))


def job_of(paths, limits=None, edition=2, sample=True, **options):
    """Each record has a cell of its own, which shows the values of its paths. With `sample`, another has it whole."""
    paths = list(dict.fromkeys(paths))
    metrics = {f"m{index}": {"type": "distinct", "field": path} for index, path in enumerate(paths)}
    summaries = {"s": {"group_by": ["$offset", *paths], "metrics": metrics}}
    if sample:
        summaries["whole"] = {"group_by": "$offset", "metrics": {"whole": {"type": "sample", "method": "bottom_k"}}}
    return make_job(summaries, input=options, limits=limits or {}, edition=edition)


def outcome(job, records, scan):
    stage = SketchStage(job, Layout(), scan)
    stage.assign("in", 0, 0, 0)
    stage.add(records)
    ledger, assembler, cells, letters = stage.cursors["in", 0].ledger(), Assembler(), [], []
    for write in stage.commit(0, {"in": 1}, {}):
        if write.topic == job.dead_letter_topic:
            letters.append(write)
        elif batch := assembler.add(0, write.value):
            cells += [
                (name, each.pane, each.group, each.cell) for name in batch.partials for each in batch.partials[name]
            ]
    return ledger, letters, cells


def picked(job, values):
    """Checks that both ways agree, and gives how many records the library was spared. A value may be a record."""
    records = [
        PlainRecord(each, offset, "in") if isinstance(each, bytes) else each for offset, each in enumerate(values)
    ]
    in_a_batch = isinstance(values, RecordBatch)
    whole, decode = set(), Decoder.events

    def counted(decoder, payload, record):
        if payload is record.value() or in_a_batch:
            whole.add(record.offset())
        return decode(decoder, payload, record)

    expected = outcome(job, records, scan=False)
    with patch.object(Decoder, "events", counted):
        found = outcome(job, values if in_a_batch else records, scan=True)
    for theirs, ours in zip(expected[2], found[2], strict=False):
        assert ours == theirs, f"{ours} is not {theirs}"
    assert found == expected
    return len(records) - len(whole)
