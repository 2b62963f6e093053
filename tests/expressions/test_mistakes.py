"""A mistake in an expression is shown at its place, and no text crashes or hangs the parser."""

import random
import warnings

import pytest

from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.signatures import SIGNATURES
from ksketch.core.expressions.tree import ExpressionError
from ksketch.errors import JobFileError
from ksketch.job import parse_job
from tests.support.expressions import compiled_values, job_with, random_event, random_expression

MISTAKES = {
    "": ("", "empty"),
    "status = 500": ("= 500", "compare with =="),
    "a > 1 && b": ("&& b", "write `and`"),
    "a >": (">", "missing after"),
    "a + * b": ("* b", "cannot stand here"),
    "user name": ("name", "operator or a comma"),
    "a > 1 AND b": ("AND b", "lower case"),
    "lower(a": ("(a", "never closed"),
    "a[0)": (")", "closes nothing"),
    "a == 'é' or b == 'x": ("'x", "quote is never closed"),
    "1 + rout(url)": ("rout(url)", "Did you mean 'route'"),
    "__import__('os')": ("__import__('os')", "no such function"),
    "a.b.upper()": ("upper()", "no such function"),
    "f(a)(b)": ("f(a)(b)", "cannot do this"),
    "lower(a, b)": ("lower(a, b)", "written as lower(text)"),
    "extract(a, b)": ("b)", "text in quotes"),
    "extract(a, '(?=x)')": ("'(?=x)')", "not a valid pattern"),
    "extract(a, '(x)(y)')": ("'(x)(y)')", "one group"),
    "extract(a, '.{1000}')": ("'.{1000}')", "too large"),
    "time(a, '%Y %Y')": ("'%Y %Y')", "strptime"),
    "normalize(a, 'NF')": ("'NF')", "NFKC"),
    "took > 5ms": ("5ms", "not a number"),
    "a + 1e999": ("1e999", "not a number"),
    "2 * 'ab'": ("'ab'", "needs a number"),
    "a[b]": ("b]", "an index"),
    "tags[*] == 1": ("[*] == 1", '"a" in tags'),
    "a == [1]": ("[1]", "follow `in`"),
    "a is 5": ("5", "Compare with =="),
    "1 if a": ("1 if a", "`else`"),
    "1 + $kee": ("$kee", "$key"),
    "(" * 17 + "a" + ")" * 17: ("(a" + ")" * 17, "16 deep"),
    "a" * 4001: ("a", "4,000 characters"),
}


@pytest.mark.parametrize("source", MISTAKES, ids=lambda source: source[:30])
def test_a_mistake_has_a_place_and_a_cure(source):
    rest, message = MISTAKES[source]
    with pytest.raises(ExpressionError) as raised:
        parse(source)
    assert message in str(raised.value) and source[raised.value.offset :] == rest


@pytest.mark.parametrize(
    "source",
    [
        "-" * 3999 + "a",
        "not " * 999 + "a",
        "a" + "+a" * 1999,
        "a" + "**a" * 1300,
        "a" + ".a" * 1999,
        "a if a else " * 330 + "a",
        "(" * 15 + "a" + " in [a, b, c, d, e, f, g])" * 15,
        "(a < " * 15 + "a" + " < a)" * 15,
    ],
    ids=lambda source: source[:20],
)
def test_size_and_depth_are_limited(source):
    with pytest.raises(ExpressionError, match="too long or too deeply nested"):
        parse(source)


def mistake_in(fields="", summary="{}", **environment):
    text = f"name: t\ninput:\n  topics: [t]\n  fields:\n    ok: 1\n{fields}summaries:\n  s: {summary}\n"
    with pytest.raises(JobFileError) as raised:
        parse_job(text, "job.yaml", environment)
    return str(raised.value).split("\n")


def test_the_job_file_shows_the_line_the_column_and_a_caret():
    assert mistake_in("    ms: (end - start) ^ 2  # why\n") == [
        "job.yaml, line 6, column 23: input.fields.ms: write a power as **.",
        "    (end - start) ^ 2",
        "                  ^",
    ]


@pytest.mark.parametrize(
    ("summary", "place"),
    [
        ("{where: a = 1}", "line 7, column 16: summaries.s.where"),
        ("{where: 'b == ''x'' or a = 1'}", "line 7, column 31: summaries.s.where"),
        ('{where: ["b > 1", "b == \\"x\\" or a = 1"]}', "line 7, column 41: summaries.s.where"),
        ("{metrics: {m: {type: share, where: a = 1}}}", "line 7, column 43: summaries.s.metrics.m.where"),
        ("\n    where: >\n      b == 1 or\n      a = 1", "line 10, column 9: summaries.s.where"),
    ],
)
def test_the_place_is_found_in_any_style_of_yaml(summary, place):
    message, excerpt, caret = mistake_in(summary=summary)
    assert message.startswith(f"job.yaml, {place}") and excerpt[caret.index("^") :].startswith("= 1")


def test_the_value_of_a_variable_is_never_shown():
    for source in ("a == '${KEY}' or b = 1", "a == ${KEY}(1)", "extract(a, '${KEY}(')"):
        assert "hunter" not in "".join(mistake_in(f"    x: {source}\n", KEY="hunter2hunter2"))
    _, excerpt, caret = mistake_in("    x: a == '${KEY}' or b = 1\n", KEY="hunter2hunter2")
    assert excerpt[caret.index("^") :] == "= 1"


@pytest.mark.parametrize(
    ("fields", "summary", "message"),
    [
        (
            "    a: b + 1\n    b: a.x\n",
            "{}",
            "line 6, column 8: input.fields.a: these fields need each other: a needs b",
        ),
        ("".join(f"    f{n}: f{n + 1} + 1\n" for n in range(60)), "{}", "nests more than 100 deep"),
        ("    $a: 1\n", "{}", "cannot start with $"),
        ("    a:\n", "{}", "input.fields.a: must be text, but has no value"),
        ("", '{group_by: "tags[*]"}', "[*] is only for a metric's 'field'"),
        ("", '{metrics: {m: {type: stats, field: "a[*]b"}}}', "a dot belongs after"),
        ("", f"{{where: {{field: id, equals: {10**30}}}}}", "at most 64 bits"),
        ("", "{group_by: $parent.a}", "Set input.events"),
    ],
    ids=lambda text: text[:20],
)
def test_other_mistakes_about_fields(fields, summary, message):
    assert message in mistake_in(fields, summary)[0]


PIECES = [*"()[],.+-*/%<>=!'\"\\$@#:{}_ \n\t\0é\ud800", *SIGNATURES, "and", "or", "not", "in", "is", "if", "else"]
PIECES += ["lambda", "for", "None", "1e308", "9" * 400, "**", "//", "==", "\\u", "\\ud83d", "[*]", "$parent.", " r'"]


@pytest.mark.timeout(300)
@pytest.mark.parametrize(("seed", "rounds"), [(0, 4000), pytest.param(1, 60_000, marks=pytest.mark.slow)])
def test_damaged_expressions_are_refused_or_run(seed, rounds):
    chance, accepted = random.Random(seed), []
    for _ in range(rounds):
        source = random_expression(chance, chance.randint(1, 4))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(source) + 1)
            piece = chance.choice([chance.choice(PIECES), source[chance.randrange(at + 1) : at], ""])
            source = source[:at] + piece * chance.choice([1, 1, 1, 2, 30]) + source[at + chance.randrange(3) :]
        with warnings.catch_warnings(action="error"):
            try:
                parse(source)
                accepted += [source] * ("$parent" not in source)
            except ExpressionError as error:
                assert 0 <= error.offset <= len(source)
    assert rounds / 30 < len(accepted) < rounds / 2
    for start in range(0, len(accepted), 100):
        job = job_with({f"field{at}": source for at, source in enumerate(accepted[start : start + 100])})
        assert compiled_values(job, [random_event(chance) for _ in range(10)])
