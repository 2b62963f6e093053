"""A user's pattern means what it means to `re`, whichever engine runs it."""

import random
import re

import pytest

from harness.jobs import make_job
from ksketch.core import patterns
from ksketch.core.patterns import BoundedPattern
from tests.support.decoding import decoder_of


def on_each_engine(source, texts, anchored=False):
    """What the pattern finds at first, and after it has once been slow."""
    for wary_for in (0, len(texts)):
        pattern = BoundedPattern(source, anchored)
        pattern._wary_for = wary_for
        yield [pattern.groups(text) for text in texts]


def by_re(source, texts, anchored=False):
    find = re.compile(source).match if anchored else re.compile(source).search
    return [match and match.groups() for match in map(find, texts)]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("source", "text"),
    [
        (r"(\w+)", "Köln_²"),
        (r"(\w+)", "e\N{COMBINING ACUTE ACCENT}"),
        (r"(?a)(\w+)(?u:(\w))", "Köln"),
        (r"(\d+)", "٣4"),
        (r"(\S+)\s(.)", "a\x1cb\vc"),
        (r"([^\W\d]+)", "1ß2"),
        (r"\b(.)\b", "öl a"),
        (r"(?i)(k[h-j])", "\N{KELVIN SIGN}İ"),
        (r"([[:alpha:]]+)", "a:]]"),
        (r"(a{,2})(b{e<=1})", "aab{e<=1}"),
        (r"(?<=took )(\d+)(?!\d|s)", "took 12s took 34ms"),
        (r"""(?P<q>['"])(.*?)(?P=q)""", "'a\"b'"),
        (r"(<)?(\w+)(?(1)>|$)", "<a b"),
        (r"(?>(a+))(a?)(b*+)", "aab"),
        (r"(?x) (a) \  # note" + "\n (b)", "a b"),
        (r"(?ms)^(b.)$", "a\nb\n\nc"),
        (r"(a)$", "a\n"),
        (r"(a{1001})|(é)", "a" * 1001),
    ],
)
def test_patterns_that_engines_read_differently(source, text):
    expected = by_re(source, [text])
    assert expected != [None] and list(on_each_engine(source, [text])) == [expected] * 2


ATOMS = ["a", "b", "é", " ", ".", r"\w", r"\W", r"\d", r"\s", r"\S", "[ab]", "[^a]", r"[^\w ]", "(?i:A)", "(?s:.)"]
PLACES = ["^", "$", r"\b", r"\Z", "(?m:^)", "(?m:$)", "(?=a)", "(?!b)", r"(?<=\w)", "(?<!a)"]
REPEATS = ["*", "+", "?", "*?", "+?", "??", "{2}", "{1,2}", "{,2}?"]


def random_pattern(chance, depth):
    parts = []
    for _ in range(chance.randint(1, 3)):
        kind = chance.random()
        if kind < 0.1:
            parts.append(chance.choice(PLACES))
            continue
        part = chance.choice(ATOMS)
        if kind < 0.5 and depth:
            branches = "|".join(random_pattern(chance, depth - 1) for _ in range(chance.randint(1, 2)))
            part = f"{chance.choice(['(', '(', '(?:'])}{branches})"
        parts.append(part + (chance.choice(REPEATS) if chance.random() < 0.5 else ""))
    return "".join(parts)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_random_patterns_agree_with_re(seed):
    chance = random.Random(seed)
    for index in range(150):
        source, anchored = f"({random_pattern(chance, 2)})", chance.random() < 0.3
        # The ranges of a Unicode class take long to compile.
        alphabet = "aabbA1 \né" if index % 25 == 0 else "aabbA1 \n"
        texts = ["".join(chance.choices(alphabet, k=chance.randrange(7))) for _ in range(25)]
        expected = by_re(source, texts, anchored)
        assert list(on_each_engine(source, texts, anchored)) == [expected] * 2, source


def test_a_line_that_is_slow_to_match_still_counts():
    decode = decoder_of(format="text", pattern=r"^(?:(?:a|aa)+b|(?P<rest>a+c))")
    assert decode(b"a" * 80 + b"c") == [{"rest": "a" * 80 + "c"}]


def test_patience_shrinks_in_a_flood_and_good_lines_go_on(monkeypatch):
    monkeypatch.setattr(patterns, "_MOST_PATIENCE", 0.02)
    pattern = BoundedPattern(r"^(?=a)((?:a|aa)+)$")
    for _ in range(10):
        with pytest.raises(TimeoutError):
            pattern.groups("a" * 80 + "!")
        assert pattern.groups("aaa") == ("aaa",)
    assert pattern._patience < 0.001


def test_a_topic_pattern_matches_from_the_start():
    source = make_job({"s": {}}, input={"topics": [r"^web-(?!test)\w+|api"]}).input
    assert list(filter(source.matches, ["web-eu", "web-test", "api-2", "my-api"])) == ["web-eu", "api-2"]
