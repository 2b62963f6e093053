"""Feeds damaged bytes to every reader, and uses whatever loads. Only CorruptSketchError may come of it.

python -m tests.sketches.fuzz ROUNDS SEED
"""

import random
import sys
import zlib
from contextlib import suppress

import streamsketch as ss
from tests.sketches.catalogue import MAKERS, answers, filled, stream, thinned, weighted

TELLING = [
    b"\x00",
    b"\x01",
    b"\x7f",
    b"\x80",
    b"\xff",
    b"\xff" * 8,
    b"\xcf" + b"\xff" * 8,
    b"\xd0\xff",
    b"\x7f\xf8",
    b"\x7f\xf0",
]


def corpus():
    """Pairs of a reader and valid bytes."""
    for name in MAKERS:
        for size in (0, 3, 40, 2000):
            sketch = filled(name, stream(size))
            if size == 3 and name in ("MisraGries", "Reservoir", "BottomK"):
                yield resealing, filled(name, ["é", 0.5, True, 2**70, [1, {"a": None}], b"x"]).to_bytes()
            yield resealing, sketch.to_bytes()
            yield resealing, sketch.to_bytes(compact=True)
            if getattr(sketch, "takes_weights", False):
                for weights in ([2, 10], [0.3, 7.1], [1e-30, 1e30]):
                    yield resealing, weighted(name, stream(size), weights).to_bytes()
                yield resealing, filled(name, [value / 7 - 50 for value in stream(size)]).to_bytes()
            variants = {
                "KLL": [{}, {"floats": True}],
                "HyperLogLog": [{"bits": n} for n in (4, 6, 8)],
                "MisraGries": [{}],
            }
            for options in variants.get(name, []):
                yield type(sketch).from_datasketches, sketch.to_datasketches(**options)
    yield resealing, thinned(stream(100), stream(50))[1].to_bytes()
    yield resealing, filled("MisraGries", [f"10.0.{value}" for value in stream(300)]).to_bytes(compact=True)
    yield resealing, filled("HyperLogLog", range(30)).to_bytes(compact=True)
    yield ss.MisraGries.from_datasketches, filled("MisraGries", map(str, stream(40))).to_datasketches()
    yield ss.HyperLogLog.from_datasketches, filled("HyperLogLog", range(20)).to_datasketches()


def resealing(data):
    """Mends the checksum, or damage would never reach the parsers."""
    return ss.from_bytes(data[:-4] + zlib.crc32(data[:-4]).to_bytes(4, "little"), seed=1)


def damage(data, chance):
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(1 + min(len(data), chance.choice([24, 80, len(data)])))
        new = chance.choice([chance.randbytes(1), chance.randbytes(1), chance.choice(TELLING)])
        data = data[:at] + new + data[at + chance.choice([len(new)] * 6 + [0, 1, 2, len(data)]) :]
    return data


def use(sketch, original):
    answers(sketch)
    # A huge size is a valid parameter, and only using it allocates.
    if getattr(sketch, "size", 0) < 100_000:
        sketch.update_many(stream(200))
        for other in (original, sketch):
            with suppress(ss.IncompatibleSketchError):
                sketch.merge(other)
        with suppress(ss.IncompatibleSketchError):
            original.merge(sketch)
    answers(sketch)
    sketch.to_bytes()


def fuzz(rounds, seed):
    chance, cases, loaded = random.Random(seed), list(corpus()), 0
    for _ in range(rounds):
        read, data = chance.choice(cases)
        damaged = damage(data, chance)
        try:
            with suppress(ss.CorruptSketchError):
                use(read(damaged), read(data))
                loaded += 1
        except Exception as error:
            raise AssertionError(f"{read.__qualname__}: {damaged.hex()}") from error
    return loaded


if __name__ == "__main__":
    loaded = fuzz(int(sys.argv[1]), int(sys.argv[2]))
    print(ss.__file__, loaded)
