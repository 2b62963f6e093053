"""What an expression is once it is parsed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ksketch.core.values import typed, whole_if_possible

LESS, EQUAL, GREATER = 1, 2, 4
"""The `detail` of a comparison has a bit for each outcome that makes it true."""


class ExpressionError(ValueError):
    """Its message never quotes the expression, which may have come from a secret variable."""

    def __init__(self, problem: str, offset: int, field: str | None = None) -> None:
        super().__init__(problem)
        self.offset = offset
        """Of the character at fault."""
        self.field = field
        """The derived field at fault, if the mistake is in how they use each other."""


class Node(NamedTuple):
    """Nodes are equal if they do the same, however they were spelt."""

    op: str
    inputs: tuple["Node", ...]
    detail: Any
    """What is fixed of the operation, such as a field's path or a pattern."""
    depth: int
    size: int

    def paths(self) -> Iterator[str]:
        if self.op == "field":
            yield self.detail
        for each in self.inputs:
            yield from each.paths()

    @property
    def value(self) -> Any:
        """Of a constant."""
        return self.detail[1]

    @property
    def is_quoted(self) -> bool:
        return self.op == "constant" and isinstance(self.value, str)


@dataclass(frozen=True)
class Meaning:
    """Compares by what an expression does, and shows how it was written."""

    tree: Node
    spelling: Any = field(compare=False)

    def __repr__(self) -> str:
        return repr(self.spelling)


def node(op: str, *inputs: Node, detail: Any = None) -> Node:
    depth = 1 + max((each.depth for each in inputs), default=0)
    return Node(op, inputs, detail, depth, 1 + sum(each.size for each in inputs))


def constant(value: Any) -> Node:
    value = whole_if_possible(value)
    # The type keeps True apart from 1.
    return node("constant", detail=(type(value).__name__, value))


def joined(op: str, parts: list[Node]) -> Node:
    """With `and` or `or`."""
    return parts[0] if len(parts) == 1 else node(op, *parts)


def compares(left: Node, outcomes: int, right: Node) -> Node:
    return node("compare_text" if left.is_quoted or right.is_quoted else "compare", left, right, detail=outcomes)


def is_one_of(operand: Node, choices: Iterable[Any], by_spelling: bool) -> Node:
    """A number also matches text that spells it. With `by_spelling`, text also matches the number that it spells.

    The node's inputs are the operand and the choices. Its detail is how many of them, from the first, are such numbers.
    """
    choices = list(choices)
    numbers = {constant(each) for each in choices if type(each) in (int, float)}
    others = {constant(each) for each in choices if each is not None}
    if by_spelling:
        others |= {constant(typed(each)) for each in choices if isinstance(each, str)}
    test = node("one_of", operand, *sorted(numbers), *sorted(others - numbers), detail=len(numbers))
    if None not in choices:
        return test
    absent = node("not", node("exists", operand))
    return node("or", absent, test) if others else absent
