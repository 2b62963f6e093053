"""Seeded random expressions and filters, held to references that share no code with the compiled path."""

import json
import operator
import random
from collections import Counter

import pytest

from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.tree import ExpressionError
from ksketch.core.values import as_number, identity, plain
from ksketch.decoding.expressions import program
from ksketch.job import Job
from tests.support import expressions
from tests.support.expressions import MISSING, UNUSABLE, compiled_values, job_with, plain_values, random_event


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


def random_fields(chance, count):
    fields = {}
    while len(fields) < count:
        source = expressions.random_expression(chance, 2, [*expressions.FIELDS * 5, *list(fields)[:4]])
        try:
            parse(source)
        except ExpressionError:
            continue
        fields[f"x{len(fields)}"] = source
    return fields


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_the_compiled_program_agrees_with_plain_python(seed):
    chance = random.Random(seed)
    fields, events = random_fields(chance, 120), [random_event(chance) for _ in range(120)]
    job = job_with(fields)
    job = job.model_copy(update={"limits": job.limits.model_copy(update={"item_length": 100_000})})
    expected, outcomes = plain_values(job, events), Counter()
    for event, wanted, found in zip(events, expected, compiled_values(job, events, scan=seed % 2), strict=True):
        for name, source in fields.items():
            assert identity(found[name]) == identity(wanted[name]), (source, event)
            outcomes[found[name] if found[name] in (MISSING, UNUSABLE) else "value"] += 1
    assert outcomes["value"] > outcomes.total() / 5 and outcomes[MISSING] and outcomes[UNUSABLE]


def random_arithmetic(chance, depth):
    if not depth:
        return chance.choice(["a", "b", "c", "2", "10", "0.25", "(-3)"])
    left, right, other = (random_arithmetic(chance, chance.randrange(depth)) for _ in range(3))
    comparison = f"{left} {chance.choice(['<', '<=', '==', '!=', '>', '>='])} {right}"
    forms = [f"{left} {op} {right}" for op in ["+", "-", "*", "/", "//", "%", "and", "or"]]
    forms += [f"{left} ** 2", f"-{left}", f"{other} if {comparison} else {left}", f"{left} if not {right} else {other}"]
    return f"({chance.choice(forms)})"


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_arithmetic_and_logic_are_those_of_python(seed):
    chance = random.Random(seed)
    fields = {f"x{index}": random_arithmetic(chance, 2) for index in range(100)}
    events = [{name: chance.randint(-400, 400) / chance.choice([1, 1, 8, 10]) for name in "abc"} for _ in range(100)]
    compared = 0
    codes = {name: compile(source, "reference", "eval") for name, source in fields.items()}
    for event, found in zip(events, compiled_values(job_with(fields), events), strict=True):
        for name, code in codes.items():
            try:
                expected = eval(code, {}, event)
            except ZeroDivisionError:
                continue
            assert found[name] == expected, (fields[name], event)
            compared += 1
    assert compared > 9000


def test_rounding_is_that_of_python():
    chance = random.Random(1)
    fields = {f"x{digits}": f"round(a, {digits})" for digits in range(11)}
    sizes = [chance.uniform(-1, 1) * 10 ** chance.randrange(-3, 16) for _ in range(300)]
    # Decimals that end in a 5 are a little above or below the half that they spell.
    halves = [float(f"{chance.randrange(-99, 99)}.{chance.randrange(10**places)}5") for places in [*range(10)] * 10]
    events = [{"a": number} for number in (*sizes, *halves, 0.5, 1.5, -2.5, 2.675)]
    for event, found in zip(events, compiled_values(job_with(fields), events), strict=True):
        assert found == {f"x{digits}": round(event["a"], digits) for digits in range(11)}, event


def test_numbers_comparisons_and_text_tests_make_no_call_to_python(monkeypatch):
    fields = {
        "ms": "(end - start) / 1e6 + price * 2 ** 3 - end % 7 // 2",
        "bad": "status >= 500 and page != '/health' or method in ['PUT', 'POST'] or not 'x' in page",
        "page": "lower(route(url)) + '!' if url.startswith('/') and method > 'A' else coalesce(absent, trim(url))",
        "took": "duration_ms(took) + time(at) + number(price) + hops[-1]",
        "level": "json(log).a[0].level",
        "size": "round(price, 1) + round(price) + abs(-price) + len(url) + len(extract(url, '[0-9]+'))",
        "other": "round(price, -1)",
    }
    event = {"start": 1, "end": "1767607200012500001", "price": "1.10", "status": 200, "method": "GET", "hops": [1, 2]}
    event |= {"url": "/Users/42?é", "log": '{"a": [{"level": "x"}]}', "took": "1.5s", "at": "2026-01-05T10:00:00Z"}
    calls, apply = [], program.apply
    monkeypatch.setattr(
        program, "apply", lambda operation, operands: calls.append(operands) or apply(operation, operands)
    )
    (values,) = compiled_values(job_with(fields), [event])
    assert calls == [["1.10", -1]] and not {MISSING, UNUSABLE} & set(values.values())


def released_test(name, given, value):
    """What the first release made of one test of a field."""
    if name == "exists":
        return (value is not None) == given
    if name == "prefix":
        return isinstance(value, str) and value.startswith(given)
    if name in ("equals", "in"):
        choices = given if name == "in" else [given]
        if isinstance(value, bool):
            return any(choice is value for choice in choices)
        others = [choice for choice in choices if not isinstance(choice, bool)]
        spelt = isinstance(value, str) and as_number(value) is not None and as_number(value) in others
        return spelt or value in others
    compare = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}[name]
    if isinstance(given, str):
        return isinstance(value, str) and compare(value, given)
    return as_number(value) is not None and compare(as_number(value), given)


def released_holds(where, event):
    tests = {name: given for name, given in where.items() if name not in ("field", "and", "or", "not")}
    return (
        all(released_test(name, given, plain(event.get(where["field"]))) for name, given in tests.items())
        and all(released_holds(inner, event) for inner in where.get("and", ()))
        and ("or" not in where or any(released_holds(inner, event) for inner in where["or"]))
        and ("not" not in where or not released_holds(where["not"], event))
    )


def random_where(chance, depth):
    scalars = [each for each in expressions.NUMBERS if each != 10**30] + expressions.TEXTS[:24]
    if depth and chance.random() < 0.6:
        inner = [random_where(chance, depth - 1) for _ in range(chance.randint(1, 3))]
        return chance.choice([{"and": inner}, {"or": inner}, {"not": inner[0]}, {"not": inner[0], "or": inner}])
    tests = {name: chance.choice(scalars) for name in ("gt", "gte", "lt", "lte")}
    tests["equals"] = chance.choice([*scalars, True, False])
    tests["in"] = chance.sample([*scalars, True, False, None], chance.choice([0, 1, 10, 40]))
    tests |= {"exists": chance.random() < 0.5, "prefix": chance.choice(["", "a", "5", "/", "1."])}
    return {
        "field": chance.choice(expressions.FIELDS),
        **dict(chance.sample(sorted(tests.items()), chance.choice([1, 1, 2]))),
    }


@pytest.mark.parametrize("seed", seeds(2, 15))
def test_the_mapping_form_of_where_means_what_it_did_in_the_first_release(seed):
    chance = random.Random(seed)
    filters, events = [random_where(chance, 2) for _ in range(80)], [random_event(chance) for _ in range(150)]
    summaries = {f"s{index}": {"group_by": "$offset", "where": where} for index, where in enumerate(filters)}
    job = Job.model_validate({"name": "t", "input": {"topics": "in"}, "summaries": summaries})
    found = expressions.partials(job, events)
    for name, summary in summaries.items():
        kept = [json.loads(partial.group)["$offset"] for partial in found.get(name, [])]
        assert kept == [at for at, event in enumerate(events) if released_holds(summary["where"], event)], summary
    assert len(found) > 40
