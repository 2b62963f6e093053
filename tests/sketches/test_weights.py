"""Weights on the sketches of numbers, against exact weighted answers."""

import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from tests.sketches.catalogue import MAKERS, answers, filled, stream, weighted
from tests.sketches.test_guarantees import is_unbiased, within_chance

QUANTILE_SKETCHES = ["KLL", "EvenOdd", "DDSketch", "Histogram", "Paired"]
WEIGHABLE = ["Moments", *QUANTILE_SKETCHES]
QS = np.array([0.01, 0.25, 0.5, 0.9, 0.99, 0.999])
GOLDEN = Path(__file__).parent / "golden" / "weighted.json"
GOLDEN_WEIGHTS = [[10], [1, 2, 50], [0.3, 7.1], [1e-30, 1, 1e30]]


def draw(kind, size=6000):
    chance = np.random.default_rng(1)
    values = chance.lognormal(3, 1, size) - 10
    weights = {
        "one rate": np.full(size, 1 / 0.3),
        "slow ones all kept": np.where(values > 100, 1.0, 100.0),
        "heavy-tailed": chance.pareto(0.8, size) + 0.01,
        "few weighted": np.where(np.arange(size) % 2000 == 1999, 500.0, 1.0),
    }
    return values, weights[kind]


def merged(name, values, weights, parts, seed):
    total = MAKERS[name](seed)
    for index, part in enumerate(np.array_split(np.arange(len(values)), parts)):
        sketch = weighted(name, values[part].tolist(), weights[part].tolist(), 1000 * seed + index + 1)
        total.merge(ss.from_bytes(sketch.to_bytes()))
    return ss.from_bytes(total.to_bytes())


@pytest.mark.parametrize("name", QUANTILE_SKETCHES)
@pytest.mark.parametrize("kind", ["one rate", "slow ones all kept", "heavy-tailed", "few weighted"])
@pytest.mark.parametrize("parts", [1, 7, 200])
def test_bounds_hold_the_weighted_quantile(name, kind, parts):
    values, weights = draw(kind)
    order = np.argsort(values)
    shares = np.concatenate([[0], np.cumsum(weights[order]) / weights.sum()])
    truth = values[order][np.searchsorted(shares[1:], QS)]
    trials, failures = (1 if name in ("DDSketch", "Histogram") else 12), np.zeros(len(QS))
    for seed in range(trials):
        sketch = merged(name, values, weights, parts, seed)
        assert (sketch.count, sketch.total_weight) == (len(values), pytest.approx(weights.sum(), rel=1e-6))
        assert len(sketch.to_bytes()) < 12_000
        estimates, lower, upper = np.array(sketch.quantiles_with_bounds(QS)).T
        missed = (truth < lower) | (upper < truth)
        if trials > 1:
            below, through = (shares[np.searchsorted(values[order], estimates, side)] for side in ("left", "right"))
            assert sketch.rank_error() <= 0.05 * 1.00001
            missed |= np.maximum(below - QS, QS - through) > sketch.rank_error() + 1e-6
        failures += missed
    assert within_chance(failures.max(), trials, 0.01) if trials > 1 else not failures.any()


def test_weighted_ranks_are_unbiased():
    values, weights = draw("slow ones all kept", 1500)
    weights[values < 0] = 37.5
    truth = weights[values <= 1].sum() / weights.sum()
    errors = [merged("KLL", values, weights, 3, seed).rank(1) - truth for seed in range(300)]
    assert np.std(errors) > 0 and is_unbiased(errors)


@pytest.mark.parametrize("name", WEIGHABLE)
def test_a_whole_weight_is_so_many_values(name):
    values, weights = [5, -1, 0, 7.5, 600], [3, 1, 2, 4, 2]
    sketch, repeated = weighted(name, values, weights), filled(name, np.repeat(values, weights))
    assert (sketch.count, sketch.total_weight) == (5, 12)
    assert answers(sketch) == (pytest.approx(answers(repeated)) if name == "Moments" else answers(repeated))


@pytest.mark.parametrize("name", WEIGHABLE)
def test_weights_of_one_change_no_byte(name):
    assert weighted(name, stream(3000), [1]).to_bytes() == filled(name, stream(3000)).to_bytes()


@pytest.mark.parametrize("kind", ["one rate", "heavy-tailed", "few weighted"])
@pytest.mark.parametrize("shift", [0, 1e9])
def test_weighted_moments_equal_the_exact_answer(kind, shift):
    values, weights = draw(kind, 2000)
    values += shift
    sketch = merged("Moments", values, weights, 50, 1)
    pairs = [(Fraction(value), Fraction(weight)) for value, weight in zip(values, weights, strict=True)]
    total = sum(weight for _, weight in pairs)
    mean = sum(value * weight for value, weight in pairs) / total
    variance = sum(weight * (value - mean) ** 2 for value, weight in pairs) / (total - 1)
    assert (sketch.sum(), sketch.mean()) == pytest.approx((float(mean * total), float(mean)), rel=1e-13)
    assert sketch.variance() == pytest.approx(float(variance), rel=1e-11)


@pytest.mark.parametrize("name", WEIGHABLE)
@pytest.mark.parametrize("weights", [[1e100], [1e-100], [1e-100, 1e100, 1]])
def test_weights_and_values_at_their_limits(name, weights):
    sketch = weighted(name, [1.7e308, -1.7e308, 5e-324, 0.0, 3e140, *stream(500)], weights)
    sketch.merge(sketch)
    again = ss.from_bytes(sketch.to_bytes())
    assert answers(again) == answers(sketch) and (again.min(), again.max()) == (-1.7e308, 1.7e308)


@pytest.mark.parametrize("name", WEIGHABLE)
@pytest.mark.parametrize("weight", [0, -1, 1e101, math.nan, math.inf])
def test_an_impossible_weight_is_refused(name, weight):
    sketch = MAKERS[name]()
    with pytest.raises(ValueError, match="a weight must be from"):
        sketch.update(1, weight)
    assert sketch.to_bytes() == MAKERS[name]().to_bytes()


@pytest.mark.parametrize("name", ["SampleQuantiles", "Frugal"])
def test_a_sketch_that_takes_no_weights_names_those_that_do(name):
    with pytest.raises(ValueError, match="cannot take weights: use Paired"):
        MAKERS[name]().update(1, 2)


@pytest.mark.parametrize("name", ["KLL", "Paired"])
def test_datasketches_cannot_hold_weights(name):
    with pytest.raises(ss.IncompatibleSketchError, match="cannot hold weights"):
        weighted(name, [1], [2]).to_datasketches()


@pytest.mark.parametrize("name", WEIGHABLE)
def test_golden_bytes(name):
    for case in json.loads(GOLDEN.read_text())[name]:
        sketch = ss.from_bytes(bytes.fromhex(case["bytes"]))
        found = json.loads(json.dumps(answers(sketch)), parse_float=lambda text: pytest.approx(float(text)))
        assert (sketch.count, found) == (case["size"], case["answers"])


def golden_cases(name):
    for size, weights in [(3, [10]), *((400, weights) for weights in GOLDEN_WEIGHTS), (400, [1])]:
        sketch = weighted(name, [value / 7 - 20 for value in stream(size)], weights)
        yield {"size": size, "answers": answers(sketch), "bytes": sketch.to_bytes(compact=True).hex()}


if __name__ == "__main__" and not GOLDEN.exists():
    rows = [f'"{name}": [\n' + ",\n".join(map(json.dumps, golden_cases(name))) + "\n]" for name in WEIGHABLE]
    GOLDEN.write_text("{\n" + ",\n".join(rows) + "\n}\n")
