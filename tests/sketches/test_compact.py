"""The smaller forms of the sketches of items: they hold the same, in fewer bytes.

Golden files are never rewritten. A missing one is made by: python -m tests.sketches.test_compact
"""

import json
import random
from pathlib import Path

import pytest

import streamsketch as ss
from tests.sketches.catalogue import answers, filled, stream, thinned

GOLDEN = Path(__file__).parent / "golden" / "items-v2.json"


def distinct(size, precision=12):
    sketch = ss.HyperLogLog(precision=precision)
    sketch.update_many(range(size))
    return sketch


def examples():
    return {
        "coupons": filled("HyperLogLog", range(30)),
        "registers": filled("HyperLogLog", range(3000)),
        "plain registers": ss.HyperLogLog.from_datasketches(filled("HyperLogLog", range(3000)).to_datasketches()),
        "counters": filled("MisraGries", [f"10.0.0.{value}" for value in stream(3000)]),
        "sample": filled("BottomK", stream(3000)),
        "thinned sample": thinned(stream(100), stream(50, 100))[1],
    }


def test_golden_bytes():
    golden = json.loads(GOLDEN.read_text())
    for name, sketch in examples().items():
        data = bytes.fromhex(golden[name]["bytes"])
        assert data[0] == 2
        assert answers(ss.from_bytes(data)) == golden[name]["answers"] == answers(sketch)


@pytest.mark.parametrize("precision", [4, 8, 12, 18])
@pytest.mark.parametrize("size", [0, 1, 8, 40, 700, 800, 5000, 300_000])
def test_a_distinct_count_loses_no_bit(precision, size):
    sketch = distinct(size, precision)
    for each in (sketch, ss.HyperLogLog.from_datasketches(sketch.to_datasketches())):
        assert ss.from_bytes(each.to_bytes(compact=True)).to_bytes() == each.to_bytes()


@pytest.mark.parametrize(("size", "most"), [(500, 0.75), (1000, 0.3), (300_000, 0.7)])
def test_a_distinct_count_shrinks(size, most):
    assert len(distinct(size).to_bytes(compact=True)) < most * len(distinct(size).to_bytes())


def test_registers_that_are_all_alike_or_very_uneven():
    fibonacci = [1, 1]
    while sum(fibonacci) < 20_000:
        fibonacci.append(sum(fibonacci[-2:]))
    uneven = b"".join(bytes([value + 1]) * times for value, times in enumerate(fibonacci))
    for values in (b"\x05" * 2**15, uneven.ljust(2**15, b"\x3f")):
        sketch = ss.HyperLogLog(precision=15)
        sketch._take([], values)
        assert ss.from_bytes(sketch.to_bytes(compact=True))._register_values() == values


@pytest.mark.parametrize("seed", range(20))
def test_counters_of_every_kind_come_back(seed):
    chance, sketch = random.Random(seed), ss.MisraGries(0.02)
    items = ["", b"", "a", b"a", 0.5, True, None, 2**70, *range(30), *("x" * 200 + str(n) for n in range(100))]
    for _ in range(chance.choice([30, 3000])):
        sketch.update(chance.choice(items), chance.choice([1, 1, 1, 0.25, 1e20] if seed % 2 else [1]))
    data = sketch.to_bytes(compact=True)
    assert len(data) < 0.7 * len(sketch.to_bytes())
    assert (ss.from_bytes(data).top(), ss.from_bytes(data).max_error()) == (sketch.top(), sketch.max_error())


@pytest.mark.parametrize("name", ["Reservoir", "WithReplacement", "BottomK", "Largest"])
def test_a_sample_s_items_can_be_kept_apart(name):
    sketch = filled(name, stream(500))
    items, before = sketch.items(), sketch.to_bytes()
    sketch.replace_items(range(20))
    outline = ss.from_bytes(sketch.to_bytes(compact=True))
    assert sketch.items() == outline.items() == list(range(20))
    with pytest.raises(ValueError, match="has 20 items"):
        outline.replace_items(items[1:])
    outline.replace_items(items)
    assert outline.to_bytes() == before


if __name__ == "__main__" and not GOLDEN.exists():
    cases = {name: {"answers": answers(s), "bytes": s.to_bytes(compact=True).hex()} for name, s in examples().items()}
    GOLDEN.write_text("{\n" + ",\n".join(f'"{name}": {json.dumps(case)}' for name, case in cases.items()) + "\n}\n")
