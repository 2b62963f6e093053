"""The msgpack picker against msgspec, on random and damaged records."""

import random

import msgpack
import pytest

from tests.picking.test_avro import SEEDS
from tests.support.decoding import decoder_of
from tests.support.picking import BYTES, FLOATS, TEXTS, job_of, picked, random_long, some_damaged

KEYS = ["a", "b", "c", "a.b", "b.c", "a[0]", "é", "", "x" * 40, "other"]
PATHS = [["a", "b.c"], ["a.b.c", "c", "é"], ["x" * 40, "a[0]", "b[-1].c", "c[1][0]"]]


def random_value(chance, depth):
    kind = chance.random()
    if kind < 0.25 and depth:
        return random_map(chance, depth - 1)
    if kind < 0.4 and depth:
        return [
            random_value(chance, 0 if size > 3 else depth - 1)
            for size in [chance.choice([0, 1, 2, 3, 17])]
            for _ in range(size)
        ]
    rare = [2**64 - 1, msgpack.Timestamp(5), msgpack.ExtType(3, b"x"), {1: 2}, dict.fromkeys("abcdefghijklmnopq")]
    return chance.choice(chance.choice([TEXTS, FLOATS, BYTES, [None, True, False], [random_long(chance)]] * 3 + [rare]))


def random_map(chance, depth):
    return {chance.choice(KEYS): random_value(chance, depth) for _ in range(chance.randrange(5))}


@pytest.mark.parametrize("paths", PATHS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_picker_agrees_with_the_library(seed, paths):
    chance = random.Random(seed)
    payloads = [msgpack.packb(random_map(chance, 4), use_single_float=chance.random() < 0.3) for _ in range(1500)]
    assert picked(job_of(paths, {"depth": 4}, format="msgpack"), some_damaged(payloads, chance)) > 400


def test_an_extension_is_its_bytes():
    assert decoder_of(format="msgpack")(msgpack.packb({"a": msgpack.ExtType(3, b"x")})) == [{"a": "x"}]


def test_limits_and_repeated_keys_are_left_to_the_library():
    too_many = msgpack.packb({"a": 1, "b": [None] * 1_200_000})
    repeated = b"\x82" + b"".join(map(msgpack.packb, ["c", {"d": 1}, "c", {}]))
    job = job_of(["a", "c.d"], sample=False, format="msgpack")
    assert picked(job, [too_many, repeated, msgpack.packb({"a": 1})]) == 1
