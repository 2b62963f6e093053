"""An alert's `when`: an expression over a summary's figures, each of which is known only within bounds."""

import math
import operator
import sys
from collections.abc import Callable, Mapping

from ksketch.core.expressions.parser import parse
from ksketch.core.expressions.tree import EQUAL, GREATER, LESS, ExpressionError, Node

Interval = tuple[float, float]
Intervals = Mapping[str, Interval]
"""By figure. One that has no value is absent."""

_ANYTHING: Interval = (-math.inf, math.inf)
_ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_LOGIC, _COMPARISONS = ("and", "or", "not"), ("compare", "one_of", "==")
_FORM = "compare figures with numbers, as in latency.p99 > 500. There are + - * /, `and`, `or` and `not`"


def check_condition(source: str) -> str:
    if not _is_test(tree := parse(source)):
        raise ExpressionError(_FORM, 0)
    if next(tree.paths(), None) is None:
        raise ExpressionError(f"this has no figure: {_FORM}", 0)
    return source


def figures_in(source: str) -> list[str]:
    return list(dict.fromkeys(parse(source).paths()))


def holds(source: str, figures: Intervals) -> bool | None:
    """True if it holds for all values within the intervals, and False if for none. None if they leave it open."""
    return _truth(parse(source), figures)


def _is_test(tree: Node) -> bool:
    if tree.op in _LOGIC:
        return all(map(_is_test, tree.inputs))
    return tree.op in _COMPARISONS and all(map(_is_number, tree.inputs))


def _is_number(tree: Node) -> bool:
    if tree.op == "constant":
        return type(tree.value) in (int, float) and abs(tree.value) <= sys.float_info.max
    return tree.op == "field" or (tree.op in _ARITHMETIC and all(map(_is_number, tree.inputs)))


def _truth(tree: Node, figures: Intervals) -> bool | None:
    if tree.op == "not":
        inner = _truth(tree.inputs[0], figures)
        return None if inner is None else not inner
    if tree.op in _LOGIC:
        return _joined([_truth(each, figures) for each in tree.inputs], decisive=tree.op == "or")
    left, *rights = (_interval(each, figures) for each in tree.inputs)
    wanted = tree.detail if tree.op == "compare" else EQUAL
    return _joined([_compare(left, wanted, right) for right in rights], decisive=True)


def _joined(truths: list[bool | None], decisive: bool) -> bool | None:
    if decisive in truths:
        return decisive
    return None if None in truths else not decisive


def _compare(left: Interval, wanted: int, right: Interval) -> bool | None:
    possible = LESS if left[0] < right[1] else 0
    possible |= GREATER if left[1] > right[0] else 0
    possible |= EQUAL if left[0] <= right[1] and right[0] <= left[1] else 0
    if not possible & wanted:
        return False
    return None if possible & ~wanted else True


def _interval(tree: Node, figures: Intervals) -> Interval:
    if tree.op == "constant":
        return float(tree.value), float(tree.value)
    if tree.op == "field":
        return figures.get(tree.detail, _ANYTHING)
    left, right = (_interval(each, figures) for each in tree.inputs)
    if tree.op == "/" and right[0] <= 0 <= right[1]:
        return _ANYTHING
    corners = [_ARITHMETIC[tree.op](first, second) for first in left for second in right]
    return _ANYTHING if any(map(math.isnan, corners)) else (min(corners), max(corners))
