"""The picker of OTLP spans against the library, on random and damaged requests."""

import random
import struct

import pytest

from ksketch.decoding.framing import varint
from tests.picking.test_avro import SEEDS
from tests.support.otlp import TEN, logs_request, shop_spans, traces_request
from tests.support.picking import BYTES, FLOATS, TEXTS, job_of, picked, random_long, some_damaged

KEYS = ["a", "b", "a.b", "c", "d", "e", "f"] * 6 + ["name", "attributes.name", "scope.name", "status_message", "events"]
PATHS = [
    ["a", "b", "duration_ms", "status", "kind", "name"],
    ["a.b", "c[0]", "trace_id", "parent_span_id", "status_message", "end_time"],
    ["attributes.name", "scope.name", "scope.version", "span_id", "attributes.events"],
]


def sized(number, data):
    return varint(number << 3 | 2) + varint(len(data)) + data


def joined(chance, fields):
    """Some writers put the fields last to first."""
    return b"".join(fields[:: chance.choice([1, -1])])


def random_value(chance, depth):
    scalars = [
        sized(1, chance.choice(TEXTS).encode()),
        b"\x10" + chance.choice([b"\0", b"\1"]),
        b"\x18" + varint(random_long(chance) % 2**64),
        b"\x21" + struct.pack("<d", chance.choice(FLOATS)),
        sized(7, chance.choice(BYTES)),
        b"",
    ]
    if chance.random() < 0.95 or not depth:
        return chance.choice(scalars)
    pairs = b"".join(attributes(chance, 1, depth - 1))
    return chance.choice(
        [sized(5, sized(1, random_value(chance, depth - 1))), sized(6, pairs), scalars[0] + scalars[2]]
    )


def attributes(chance, number, depth=2):
    pairs = [
        [sized(1, key.encode()), sized(2, random_value(chance, depth))]
        for key in chance.sample(KEYS, chance.randrange(3))
    ]
    return [sized(number, joined(chance, pair)) for pair in pairs]


def random_span(chance):
    start = chance.choice([TEN + chance.getrandbits(40)] * 40 + [0, 5, 2**63])
    times = [
        b"\x39" + struct.pack("<Q", start),
        b"\x41" + struct.pack("<Q", abs(start + chance.randrange(-(10**8), 10**9))),
    ]
    optional = [
        *(sized(number, chance.randbytes(chance.choice([0, 8]))) for number in (1, 2, 4)),
        sized(5, chance.choice(TEXTS).encode()),
        b"\x30" + varint(chance.randrange(8)),
        sized(11, sized(2, b"retry") + b"".join(attributes(chance, 3))),
        sized(15, chance.choice([b"", b"\x18\x02", sized(2, b"no stock") + b"\x18\x05"])),
        b"\x85\x01\0\1\0\0",
    ]
    return joined(chance, times + [each for each in optional if chance.random() < 0.6] + attributes(chance, 9))


def group(chance, header, members):
    fields = [sized(1, joined(chance, header))] if chance.random() < 0.9 else []
    return joined(chance, [*fields, *(sized(2, each) for each in members), sized(3, b"schema")])


def random_request(chance):
    def some(make):
        return [make() for _ in range(chance.choice([0, 1, 1, 1, 1, 2]))]

    def scope():
        header = [sized(1, chance.choice([b"", b"http"])), sized(2, b"1.2"), *attributes(chance, 3)]
        return group(chance, header, some(lambda: random_span(chance)))

    return b"".join(some(lambda: sized(1, group(chance, attributes(chance, 1), some(scope)))))


@pytest.mark.parametrize("paths", PATHS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_picker_agrees_with_the_library(seed, paths):
    chance = random.Random(seed)
    job = job_of(paths, chance.choice([{}, {"events": 2}, {"depth": 6}]), format="otlp")
    assert picked(job, some_damaged([random_request(chance) for _ in range(800)], chance)) > 80


def test_the_spans_of_the_sdk_are_picked_and_its_logs_are_not():
    requests = [traces_request(shop_spans(300)), logs_request({"body": "hello", "timestamp": TEN})]
    job = job_of(["service.name", "http.route", "duration_ms", "status"], format="otlp")
    assert picked(job, [each.SerializeToString() for each in requests]) == 1


def test_a_request_is_dead_lettered_whole():
    request = traces_request(shop_spans(3))
    for resource in request.resource_spans[:2]:
        resource.scope_spans[0].spans[0].attributes.add(key="at").value.int_value = TEN
    assert picked(job_of(["name"], format="otlp", timestamp="at"), [request.SerializeToString()]) == 1


def test_the_limit_on_inherited_fields_holds():
    resource = b"".join(sized(1, sized(1, b"%d" % number)) for number in range(4000))
    span = sized(2, b"\x39" + struct.pack("<Q", TEN) + b"\x41" + struct.pack("<Q", TEN))
    requests = [sized(1, sized(1, resource) + sized(2, span * count)) for count in (2, 1000)]
    assert picked(job_of(["name"], sample=False, format="otlp"), requests) == 1
