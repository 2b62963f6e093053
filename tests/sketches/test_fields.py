"""The envelope's own msgpack and CRC-32, against the libraries for those, and the quick ways to a copy."""

import random
import struct
import zlib

import msgpack
import pytest

import streamsketch as ss
from tests.sketches.catalogue import MAKERS, answers, filled, stream, thinned, weighted

EDGES = [2**bits + step for bits in (0, 5, 7, 8, 15, 16, 31, 32) for step in (-1, 0, 1)]


def sealed(version, tag, packed):
    body = bytes([version, tag]) + packed
    return body + zlib.crc32(body).to_bytes(4, "little")


def fields_of(data):
    return msgpack.unpackb(data[2:-4])


def as_the_libraries_write(data):
    return sealed(data[0], data[1], msgpack.packb(fields_of(data)))


def test_binaries_and_checksums_of_every_length():
    chance = random.Random(1)
    for size in [*range(400), *range(65_528, 65_540), 300_000]:
        sample = filled("Reservoir", [chance.randbytes(size)])
        data = sample.to_bytes()
        assert data == as_the_libraries_write(data)
        assert ss.from_bytes(data).items() == sample.items()


@pytest.mark.parametrize("number", [*EDGES, *(-edge for edge in EDGES), 0.5])
def test_a_whole_number_takes_its_shortest_form(number):
    data = filled("Moments", [number]).to_bytes(compact=True)
    assert data == as_the_libraries_write(data)
    assert type(fields_of(data)[-1]) is (type(number) if abs(number) < 2**32 else float)
    assert ss.from_bytes(data).max() == number


@pytest.mark.parametrize("size", [0, 15, 16, 65_535, 65_536])
def test_arrays_of_every_form(size):
    largest = ss.Largest(70_000)
    for value in range(size):
        largest.update(b"", value, identity=value)
    data = largest.to_bytes()
    assert data == as_the_libraries_write(data)
    assert ss.from_bytes(data).values() == largest.values()


def widest(value):
    """Valid msgpack that this library would not write."""
    if isinstance(value, list):
        return b"\xdd" + struct.pack(">I", len(value)) + b"".join(map(widest, value))
    if isinstance(value, bytes):
        return b"\xc6" + struct.pack(">I", len(value)) + value
    if type(value) is int and value < 2**63:
        return b"\xd3" + struct.pack(">q", value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**24:
        return b"\xca" + struct.pack(">f", value)
    return msgpack.packb(value)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_any_form_of_a_field_is_read_and_no_other_type(name, compact):
    data = filled(name, stream(500)).to_bytes(compact=compact)
    fields = fields_of(data)
    assert ss.from_bytes(sealed(*data[:2], widest(fields))).to_bytes(compact=compact) == data
    packed = [msgpack.packb(fields[:-1]), msgpack.packb([*fields, 0]), msgpack.packb(fields) + b"\x00"]
    for at, field in enumerate(fields):
        wrong = ["text", {}, 1 if isinstance(field, bool | bytes | list | None) else True]
        wrong += [-1, 1.5, 2**64 - 1] if at == 0 else []
        packed += [msgpack.packb([*fields[:at], each, *fields[at + 1 :]]) for each in wrong]
    for each in packed:
        with pytest.raises(ss.CorruptSketchError):
            ss.from_bytes(sealed(*data[:2], each))


def test_a_seed_is_not_cut_to_fit():
    data = filled("HyperLogLog", [1]).to_bytes()
    count, precision, seed, *rest = fields_of(data)
    with pytest.raises(ss.CorruptSketchError, match="too large"):
        ss.from_bytes(sealed(*data[:2], msgpack.packb([count, precision, seed + 2**32, *rest])))


def sketches_of(name):
    for size in (0, 5, 70, 3000):
        yield filled(name, stream(size))
        if getattr(MAKERS[name](), "takes_weights", False):
            yield weighted(name, stream(size), [1, 0.3, 7])
        if name == "BottomK":
            yield thinned([b"%d" % value for value in stream(100)], [b"%d" % value for value in stream(size)])[1]


@pytest.mark.parametrize("name", MAKERS)
def test_a_copy_is_the_same_and_shares_nothing(name):
    for sketch in sketches_of(name):
        twin = sketch.copy()
        data = sketch.to_bytes()
        assert (twin.to_bytes(), answers(twin)) == (data, answers(sketch))
        twin.update_many(stream(300, 5000))
        assert ss.from_bytes(twin.to_bytes()).count == sketch.count + 300
        assert sketch.to_bytes() == data


def test_a_copy_of_a_sample_has_its_own_items():
    sample = filled("BottomK", [[1]])
    sample.copy().items()[0].append(2)
    assert sample.items() == [[1]]


@pytest.mark.parametrize("name", ["Reservoir", "WithReplacement", "BottomK", "Largest"])
def test_an_outline_is_the_sample_with_empty_items(name):
    for sample in sketches_of(name):
        outline = sample.outline()
        sample.replace_items([b""] * len(sample.items()))
        assert outline == sample.to_bytes(compact=True)


@pytest.mark.parametrize("n", [0, 1, 10, 32, 33, 100, None])
def test_few_or_many_contenders_are_ranked_alike(n):
    chance, sketch = random.Random(2), ss.MisraGries(size=80)
    for _ in range(3000):
        sketch.update(f"item-{int(chance.paretovariate(0.3)) % 500}", chance.choice([1, 1, 2.5]))
    assert sketch.max_error() > 0
    held = sketch.top()
    assert sketch.top(n) == sorted(held, key=lambda each: (-each.lower, each.item))[:n]
    chosen = sorted(held, key=lambda each: (-each.upper, -each.lower, each.item))[:n]
    estimates = {each.item: each.estimate for each in sketch.contenders()}
    contenders = sketch.contenders(n)
    assert [each.item for each in contenders] == sorted((each.item for each in chosen), key=lambda it: -estimates[it])


def test_compact_counters_do_not_depend_on_the_order_of_updates():
    """Items that agree in their first bytes, or in all but their kind, take the slower way through the sort."""
    endings = ["", "\0", "\0\0", "a", *(f"{'b' * length}{last}" for length in (6, 7, 8, 200) for last in range(20))]
    items = [f"/shared/{ending}" for ending in endings]
    items += [item.encode() for item in items]
    stored = set()
    for seed in range(5):
        sketch = ss.MisraGries(size=200)
        sketch.update_many(random.Random(seed).sample(items, len(items)))
        stored.add(sketch.to_bytes(compact=True))
    [data] = stored
    assert data[0] == 2 and {each.item for each in ss.from_bytes(data).top()} == set(items)
