"""Evaluates expressions in each of the ways that ksketch has, and makes random ones."""

import json

from harness.jobs import payload
from ksketch.decoding.expressions.event_values import EventReader
from ksketch.decoding.expressions.operations import INVALID
from ksketch.decoding.record import PlainRecord
from ksketch.job import Job
from ksketch.stages.outputs import Layout
from ksketch.stages.sketch.stage import SketchStage
from ksketch.wire.cell import read_cell
from ksketch.wire.partials import Assembler

MISSING, UNUSABLE = "<missing>", "<invalid>"

NUMBERS = [0, 1, -1, 2, 3, 7, -7, 64, 100, 500, 0.5, -2.5, 0.1, 1e-9, 1234.5678, 2**31, 2**53 + 1, 1e18, 3037000500]
NUMBERS += [2**63 - 1, -(2**63), 2**63, 9 * 10**18, 10**30, 1e308, 1_767_607_200_123_456_789]
TEXTS = ["", "a", "ab", "Ab C", " a\n", "\ta ", "É", "e\u0301", "\u2003x", "😀", 'q"\\/', "true", "500", "500.0", "5"]
TEXTS += ["1.10", "-0", "-12.50", "1e3", " 4 ", "+1", "007", "1.", ".5", "-", "9223372036854775808", "0." + "3" * 19]
TEXTS += ["12ms", "1.5s", "1.1s", "250µs", "7us", "0.5ns", "1m30s", "PT2S", "5xs", "s", "8796093022209s", "1.s"]
TEXTS += ["/users/42?x=1", "/", "//1//", "https://h:1/a/7#b", "http://h", "a:/b", "/deadbeef1/x", "/1" * 300, "?q"]
TEXTS += ["/cus_NffrFeUf1V2Hib3/v2", "/123e4567-e89b-12d3-a456-426614174000", "x" * 1023, "x" * 1100 + "ab"]
TEXTS += ['{"a": {"b": [1, "\\n"]}}', '{"a": 1.5}\n', '{"b": 1}']
TEXTS += ['{"a": {"b": [1, 2.0]}, "b": NaN}', "[1]", "null", "2026-01-05T10:00:00Z", "2026-01-05 10:00"]
OTHERS = [True, False, None, [], [1, "a", None], ["500", 0.5], [[1]], {}, {"a": 1, "b": {"a": "x"}}, float("nan")]
FIELDS = ["a", "b", "c"]

_OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "==", "!=", "<", "<=", ">", ">=", "in", "and", "or"]
_ONE_ARGUMENT = ["abs", "duration_ms", "json", "len", "lower", "normalize"]
_ONE_ARGUMENT += ["number", "round", "route", "text", "time", "trim"]
_FORMS = ["not {}", "-{}", "{} is None", "{} is not None", "json({}).a", "json({}).a.b[-1]", "({})[0]", "text({}) + {}"]
_FORMS += ["{} if {} else {}", "coalesce({}, {})", "startswith({}, {})", "endswith({}, {})", "round({}, {})"]
_FORMS += ["{} < {} <= {}", "{} in [{}, {}, 500]", "{} not in ('a', 0.5, None)", "extract({}, '[a-z](.)')"]


def random_event(chance):
    pools = chance.choice([[NUMBERS], [TEXTS], [NUMBERS, TEXTS], [NUMBERS, TEXTS, OTHERS]])
    event = {name: chance.choice(chance.choice(pools)) for name in FIELDS if chance.random() < 0.95}
    if chance.random() < 0.3:
        event[chance.choice(FIELDS)] = round(chance.uniform(-1, 1) * 10 ** chance.randrange(12), chance.randrange(5))
    return event


def random_expression(chance, depth, names=FIELDS):
    """It may be one that is refused, such as arithmetic on quoted text."""

    def operand():
        if depth > 1 and chance.random() < 0.5:
            return f"({random_expression(chance, depth - 1, names)})"
        if chance.random() < 0.75:
            return chance.choice(names)
        return json.dumps(chance.choice(chance.choice([NUMBERS, TEXTS[:24], [True, False, None]])))

    kind = chance.random()
    if kind < 0.5:
        return f"{operand()} {chance.choice(_OPERATORS)} {operand()}"
    if kind < 0.75:
        return f"{chance.choice(_ONE_ARGUMENT)}({operand()})"
    return chance.choice(_FORMS).format(operand(), operand(), operand())


def job_with(fields, **options):
    summary = {
        "group_by": ["$offset", *fields],
        "metrics": {name: {"type": "distinct", "field": name} for name in fields},
    }
    source = {"topics": ["in"], "fields": fields, **options}
    return Job.model_validate({"name": "t", "input": source, "summaries": {"s": summary}})


def partials(job, events, scan=True):
    stage = SketchStage(job, Layout(), scan)
    stage.assign("in", 0, 0, 0)
    stage.add([PlainRecord(payload(event), offset, "in") for offset, event in enumerate(events)])
    (piece,) = stage.commit(0, {"in": 1}, {})
    return Assembler().add(0, piece.value).partials


def compiled_values(job, events, scan=True):
    """For each event, its derived fields as the sketch stage has them."""
    found = []
    for partial in partials(job, events, scan)["s"]:
        group, tallies = json.loads(partial.group), read_cell(partial.cell).metrics
        found.append(
            {
                name: MISSING if tally.missing else UNUSABLE if tally.invalid else group[name]
                for name, tally in tallies.items()
            }
        )
    return found


def plain_values(job, events):
    reader, found = EventReader(job), []
    for offset, event in enumerate(events):
        (values,) = reader.events(payload(event), PlainRecord(b"", offset, "in"))
        given = {name: values[name] for name in job.input.fields}
        found.append({name: MISSING if v is None else UNUSABLE if v is INVALID else v for name, v in given.items()})
    return found
