"""An expression's text as a tree. `ast` finds its structure, and nothing is ever passed to `eval`."""

import ast
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from typing import Any

from ksketch.core.expressions.signatures import SIGNATURES
from ksketch.core.expressions.tokens import Token, tokenize
from ksketch.core.expressions.tree import (
    EQUAL,
    GREATER,
    LESS,
    ExpressionError,
    Node,
    compares,
    constant,
    is_one_of,
    joined,
    node,
)
from ksketch.core.options import did_you_mean
from ksketch.core.paths import check_path

LONGEST = 4000
DEEPEST = 50
_MOST_NODES = 5000
_TOO_MUCH = "this is too long or too deeply nested. Give its parts names in input.fields"
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**"}
_OUTCOMES = {ast.Lt: LESS, ast.LtE: LESS | EQUAL, ast.Gt: GREATER, ast.GtE: GREATER | EQUAL}


@lru_cache(maxsize=1024)
def parse(source: str) -> Node:
    """Raises ExpressionError."""
    if len(source) > LONGEST:
        raise ExpressionError(f"an expression can have at most {LONGEST:,} characters", LONGEST)
    return _Parser(tokenize(source)).tree()


def check_expression(source: str) -> str:
    parse(source)
    return source


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._columns = list(accumulate((len(token.outline) + 1 for token in tokens[:-1]), initial=0))
        self._depth = 0

    def tree(self) -> Node:
        try:
            syntax = ast.parse(" ".join(token.outline for token in self._tokens), mode="eval")
        except SyntaxError as error:
            problem = "this choice needs an `else`" if "'else'" in error.msg else "this cannot stand here"
            raise ExpressionError(problem, self._token((error.offset or 1) - 1).offset) from None
        except (RecursionError, MemoryError):
            raise ExpressionError(_TOO_MUCH, 0) from None
        return self._read(syntax.body)

    def _token(self, column: int) -> Token:
        return self._tokens[max(0, bisect_right(self._columns, column) - 1)]

    def _last_token(self, syntax: ast.expr) -> Token:
        return self._token((syntax.end_col_offset or 1) - 1)

    def _mistake(self, problem: str, syntax: ast.expr) -> ExpressionError:
        return ExpressionError(problem, self._token(syntax.col_offset).offset)

    def _read(self, syntax: ast.expr) -> Node:
        tree = self._unfinished(syntax)
        if tree.op == "field":
            try:
                check_path(tree.detail)
            except ValueError as error:
                raise self._mistake(str(error), syntax) from None
        return tree

    def _unfinished(self, syntax: ast.expr) -> Node:
        """A path may still grow: `$headers` is none, but `$headers.trace` is."""
        self._depth += 1
        tree = self._translate(syntax) if self._depth <= DEEPEST else None
        if tree is None or tree.depth > DEEPEST or tree.size > _MOST_NODES:
            raise self._mistake(_TOO_MUCH, syntax)
        self._depth -= 1
        return tree

    def _translate(self, syntax: ast.expr) -> Node:
        match syntax:
            case ast.Name():
                token = self._last_token(syntax)
                return node("field", detail=token.value) if token.kind == "name" else constant(token.value)
            case ast.Attribute(value=inner):
                return self._member(inner, f".{self._name(syntax).value}")
            case ast.Subscript(value=inner, slice=index):
                return self._member(inner, self._index(index))
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                return self._call(self._name(function), arguments)
            case ast.Call(func=ast.Attribute(value=first) as method, args=arguments, keywords=[]):
                return self._call(self._name(method), [first, *arguments])
            case ast.BoolOp(op=op, values=values):
                return node("and" if isinstance(op, ast.And) else "or", *map(self._read, values))
            case ast.IfExp(test=test, body=chosen, orelse=otherwise):
                return node("if", self._read(test), self._read(chosen), self._read(otherwise))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return node("not", self._read(operand))
            case ast.UnaryOp(op=op, operand=operand):
                return self._signed(-1 if isinstance(op, ast.USub) else 1, operand)
            case ast.BinOp():
                return self._arithmetic(syntax)
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return joined("and", list(map(self._comparison, [left, *rights], ops, rights)))
            case ast.List() | ast.Tuple():
                raise self._mistake("a list can only follow `in`", syntax)
        raise self._mistake("an expression cannot do this", syntax)

    def _name(self, syntax: ast.expr) -> Token:
        if (token := self._last_token(syntax)).kind != "name":
            raise ExpressionError("a name belongs here", token.offset)
        return token

    def _member(self, inner: ast.expr, suffix: str) -> Node:
        whole = self._unfinished(inner)
        if whole.op == "field":
            return node("field", detail=whole.detail + suffix)
        if whole.op == "member":
            whole, suffix = whole.inputs[0], whole.detail + suffix
        try:
            check_path("x" + suffix)
        except ValueError as error:
            raise self._mistake(str(error), inner) from None
        return node("member", whole, detail=suffix)

    def _index(self, syntax: ast.expr) -> str:
        index = self._read(syntax)
        if index.is_quoted:
            return f".{index.value}"
        if index.op != "constant" or type(index.value) is not int or abs(index.value) >= 10**9:
            raise self._mistake("an index is a whole number or quoted text", syntax)
        return f"[{index.value}]"

    def _signed(self, sign: int, syntax: ast.expr) -> Node:
        operand = self._numeric(self._read(syntax), syntax)
        return constant(sign * operand.value) if operand.op == "constant" else node("*", constant(sign), operand)

    def _arithmetic(self, syntax: ast.BinOp) -> Node:
        op, left, right = _ARITHMETIC[type(syntax.op)], self._read(syntax.left), self._read(syntax.right)
        if op == "+" and any(each.is_quoted or each.op in ("text", "join") for each in (left, right)):
            return node("join", left, right)
        return node(op, self._numeric(left, syntax.left), self._numeric(right, syntax.right))

    def _numeric(self, operand: Node, syntax: ast.expr) -> Node:
        if operand.op == "constant" and type(operand.value) not in (int, float):
            raise self._mistake("arithmetic needs a number here", syntax)
        return operand

    def _comparison(self, left_syntax: ast.expr, op: ast.cmpop, right_syntax: ast.expr) -> Node:
        left = self._read(left_syntax)
        if isinstance(op, ast.In | ast.NotIn):
            if isinstance(right_syntax, ast.List | ast.Tuple):
                test = _equals_any(left, list(map(self._read, right_syntax.elts)))
            else:
                test = node("contains", self._read(right_syntax), left)
            return test if isinstance(op, ast.In) else node("not", test)
        right = self._read(right_syntax)
        if type(op) in _OUTCOMES:
            return compares(left, _OUTCOMES[type(op)], right)
        if isinstance(op, ast.Is | ast.IsNot) and right != constant(None):
            raise self._mistake("`is` only tests for None. Compare with ==", right_syntax)
        test = _equals_any(right, [left]) if left.op == "constant" else _equals_any(left, [right])
        return test if isinstance(op, ast.Eq | ast.Is) else node("not", test)

    def _call(self, name: Token, arguments: list[ast.expr]) -> Node:
        if (signature := SIGNATURES.get(name.value)) is None:
            hint = did_you_mean(name.value, SIGNATURES) or f" The functions are {', '.join(sorted(SIGNATURES))}"
            raise ExpressionError(f"there is no such function.{hint}", name.offset)
        if not signature.fewest <= len(arguments) <= signature.most:
            raise ExpressionError(f"this function is written as {signature.usage}", name.offset)
        operands = list(map(self._read, arguments))
        detail: Any = signature.default
        if signature.check is not None and len(arguments) == signature.most:
            if not (last := operands.pop()).is_quoted:
                raise self._mistake(f"this must be text in quotes, as in {signature.usage}", arguments[-1])
            try:
                detail = signature.check(last.value)
            except ValueError as error:
                raise self._mistake(str(error), arguments[-1]) from None
        return node(name.value, *operands, detail=detail)


def _equals_any(operand: Node, choices: list[Node]) -> Node:
    tests = [node("==", operand, each) for each in choices if each.op != "constant"]
    fixed = [each.value for each in choices if each.op == "constant"]
    if fixed or not tests:
        tests.insert(0, is_one_of(operand, fixed, by_spelling=True))
    return joined("or", tests)
