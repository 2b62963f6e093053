# cython: boundscheck=False, wraparound=False, cdivision=True
"""Runs a plan's steps on the row's C values. A step runs when it is first asked for, and once for an event.

The usual cases have shortcuts, here and in text_shortcuts.py. A shortcut returns False to give up, and the step's
operation in operations.py then decides.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free
from cython.cimports.ksketch.decoding.expressions.steps import (
    ABSOLUTE,
    ADD,
    AND,
    COALESCE,
    COMPARE,
    COMPARE_TEXT,
    CONDITIONAL,
    CONTAINS,
    DIVIDE,
    DURATION,
    ENDS_WITH,
    EQUALS,
    EXISTS,
    EXTRACT,
    FAILS,
    FLOOR_DIVIDE,
    JOIN,
    JSON,
    LENGTH,
    LOWER,
    MODULO,
    MULTIPLY,
    NO_SHORTCUT,
    NORMALIZE,
    NOT,
    NUMBER,
    ONE_OF,
    OR,
    POWER,
    ROOM,
    ROUND,
    ROUTE,
    STARTS_WITH,
    SUBTRACT,
    TEXT,
    TIME,
    TOGETHER,
    TRIM,
    Step,
    ValueRef,
    put_truth,
)
from cython.cimports.ksketch.decoding.expressions.text_shortcuts import extract, make_text, test_text
from cython.cimports.ksketch.decoding.row import MISSING, Row, Value, put_integer, spelt_number
from cython.cimports.ksketch.decoding.scanner import Scanner
from cython.cimports.ksketch.decoding.time_reader import TimeReader
from cython.cimports.libc import math
from cython.cimports.libc.stdint import UINT64_MAX, int64_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.streamsketch.core.item import ITEM_BOOLEAN, ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT, item_from_double
from cython.cimports.streamsketch.core.native import load64, load_double

from ksketch.core.expressions import tree
from ksketch.core.paths import EACH
from ksketch.decoding.expressions.operations import DEEPEST_JSON, LONGEST_TEXT, apply
from ksketch.decoding.expressions.text_shortcuts import span_finder
from ksketch.decoding.timestamps import zone_named

LESS = cython.declare(cython.int, tree.LESS)
EQUAL = cython.declare(cython.int, tree.EQUAL)
GREATER = cython.declare(cython.int, tree.GREATER)
LONGEST = cython.declare(cython.Py_ssize_t, LONGEST_TEXT)

_CODES = {
    "and": AND, "or": OR, "coalesce": COALESCE, "if": CONDITIONAL, "exists": EXISTS, "fails": FAILS,
    "together": TOGETHER, "+": ADD, "-": SUBTRACT, "*": MULTIPLY, "**": POWER, "/": DIVIDE, "//": FLOOR_DIVIDE,
    "%": MODULO, "not": NOT, "number": NUMBER, "time": TIME, "one_of": ONE_OF, "==": EQUALS, "compare": COMPARE,
    "compare_text": COMPARE_TEXT, "startswith": STARTS_WITH, "endswith": ENDS_WITH, "contains": CONTAINS, "join": JOIN,
    "text": TEXT, "normalize": NORMALIZE, "lower": LOWER, "trim": TRIM, "route": ROUTE, "duration_ms": DURATION,
    "len": LENGTH, "abs": ABSOLUTE, "round": ROUND,
}  # fmt: skip


@cython.final
@cython.cclass
class Program:
    """Add 1 to `event` whenever the row has a new one."""

    if TYPE_CHECKING:
        values: cython.pointer[Value]
        steps: cython.pointer[Step]
        inputs: cython.p_Py_ssize_t
        texts: cython.p_uchar

    def __init__(self, plan: Any, row: Row) -> None:
        self.row, self.values = row, row.values
        self.event: int = 1
        self.operations = [each.operation for each in plan.steps]
        self.helpers: list[Any] = [None] * len(plan.steps)
        links = sum([len(each.inputs) + len(each.choices) for each in plan.steps])
        self.steps = cython.cast(cython.pointer[Step], PyMem_Calloc(len(plan.steps) + 1, cython.sizeof(Step)))
        self.inputs = cython.cast(cython.p_Py_ssize_t, PyMem_Calloc(links + 1, cython.sizeof(cython.Py_ssize_t)))
        self.texts = cython.cast(cython.p_uchar, PyMem_Calloc(len(plan.steps) + 1, ROOM))
        if not self.steps or not self.inputs or not self.texts:
            raise MemoryError
        link: cython.p_Py_ssize_t = self.inputs
        slot: cython.Py_ssize_t
        for slot, each in enumerate(plan.steps):
            step: cython.pointer[Step] = self.steps + slot
            step.event = 0 if plan.is_computed(slot) else UINT64_MAX
            step.op = _CODES.get(each.op, NO_SHORTCUT)
            if step.op == TIME:
                formats, zone = each.detail
                self.helpers[slot] = TimeReader(formats[0], zone_named(zone))
            if each.op == "extract" and (finder := span_finder(each.detail)):
                step.op, self.helpers[slot] = EXTRACT, finder
            if each.op == "json" and each.detail[:1] == "." and each.detail[:2] != ".$" and EACH not in each.detail:
                step.op, self.helpers[slot] = JSON, Scanner(Row([each.detail[1:]], 1, None, DEEPEST_JSON))
            step.detail = each.detail if isinstance(each.detail, int) else 0
            step.count, step.choices, step.inputs = len(each.inputs), len(each.choices), link
            for source in each.inputs + each.choices:
                link[0] = source
                link += 1
            if each.op == "constant":
                row.put(slot, each.detail[1])

    def __dealloc__(self) -> None:
        PyMem_Free(self.steps)
        PyMem_Free(self.inputs)
        PyMem_Free(self.texts)

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def run(self, slot: cython.Py_ssize_t) -> cython.int:
        if self.steps[slot].event < self.event:
            self.compute(slot)
            self.steps[slot].event = self.event
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def holds(self, slot: cython.Py_ssize_t) -> cython.int:
        """Whether the value is true. One that is missing or unusable is not."""
        self.run(slot)
        value: ValueRef = self.values + slot
        if value.item.kind == ITEM_BOOLEAN:
            return value.item.data[0]
        if value.item.kind == ITEM_TEXT:
            return value.item.size > 0
        if is_number(value):
            return real(value) != 0
        return value.item.kind >= 0 and bool(self.row.get(slot))

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def compute(self, slot: cython.Py_ssize_t) -> cython.int:
        step: cython.pointer[Step] = self.steps + slot
        result: ValueRef = self.values + slot
        if step.op <= CONDITIONAL:
            return self.choose(step, result)
        unknown: cython.int = 0
        index: cython.Py_ssize_t
        for index in range(step.count):
            self.run(step.inputs[index])
            kind: cython.int = self.values[step.inputs[index]].item.kind
            if kind < 0 and unknown != MISSING:
                unknown = kind
        if step.op == EXISTS:
            put_truth(result, not unknown)
        elif unknown and step.op > TOGETHER:
            result.item.kind = unknown
        elif step.op in (NOT, FAILS):
            put_truth(result, not self.holds(step.inputs[0]))
        elif step.op == JSON:
            return 0 if self.scan(slot) else self.call(slot)
        elif step.op == TIME:
            return 0 if self.read_time(slot) else self.call(slot)
        elif step.op == EXTRACT:
            return 0 if extract(self.helpers[slot], self.values + step.inputs[0], result) else self.call(slot)
        elif step.op in (TOGETHER, NO_SHORTCUT) or not self.shortcut(slot):
            self.call(slot)
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def choose(self, step: cython.pointer[Step], result: ValueRef) -> cython.int:
        self.run(step.inputs[0])
        value: ValueRef = self.values + step.inputs[0]
        if step.op == CONDITIONAL:
            if value.item.kind >= 0:
                chosen: cython.Py_ssize_t = step.inputs[1 if self.holds(step.inputs[0]) else 2]
                self.run(chosen)
                value = self.values + chosen
            result.item = value.item
            return 0
        unknown: cython.int = 0
        index: cython.Py_ssize_t
        for index in range(step.count):
            self.run(step.inputs[index])
            value = self.values + step.inputs[index]
            if value.item.kind < 0:
                unknown = min(unknown, value.item.kind)
            elif step.op == COALESCE or self.holds(step.inputs[index]) == (step.op == OR):
                unknown = 0
                break
        result.item = value.item
        if unknown:
            result.item.kind = unknown
        return 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def scan(self, slot: cython.Py_ssize_t) -> cython.int:
        """The shortcut for a field of JSON text. The scanner needs a copy, which ends in a zero byte."""
        text: ValueRef = self.values + self.steps[slot].inputs[0]
        if text.item.kind != ITEM_TEXT or text.item.size > LONGEST:
            return 0
        scanner: Scanner = self.helpers[slot]
        copy: bytes = text.item.data[: text.item.size]
        self.row.owners[slot] = copy
        if not scanner.scan(copy, len(copy)):
            return 0
        self.values[slot].item = scanner.row.values[0].item
        return 1

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def read_time(self, slot: cython.Py_ssize_t) -> cython.int:
        reader: TimeReader = self.helpers[slot]
        moment: int64_t = reader.read(self.values + self.steps[slot].inputs[0])
        put_integer(self.values + slot, moment)
        return moment >= 0

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def call(self, slot: cython.Py_ssize_t) -> cython.int:
        index: cython.Py_ssize_t
        operands = []
        for index in range(self.steps[slot].count):
            operands.append(self.row.get(self.steps[slot].inputs[index]))
        return self.row.put(slot, apply(self.operations[slot], operands))

    @cython.cfunc
    @cython.exceptval(check=False)
    def shortcut(self, slot: cython.Py_ssize_t) -> cython.bint:
        step: cython.pointer[Step] = self.steps + slot
        result: ValueRef = self.values + slot
        left: ValueRef = self.values + step.inputs[0]
        right: ValueRef = self.values + step.inputs[step.count - 1]
        spelt = cython.declare(Value[2])
        if step.op >= COMPARE_TEXT:
            if left.item.kind != ITEM_TEXT or right.item.kind != ITEM_TEXT:
                return False
            if step.op <= CONTAINS:
                return test_text(step, left, right, result)
            return make_text(step.op, left, right, result, self.texts + slot * ROOM)
        if step.op == EQUALS and left.item.kind == right.item.kind:
            return put_truth(result, is_same(left, right))
        if step.op == ONE_OF:
            if self.is_among(left, step.inputs + 1, step.choices):
                return put_truth(result, True)
            if left.item.kind != ITEM_TEXT or not step.detail:
                return put_truth(result, False)
        left, right = as_numeric(left, spelt), as_numeric(right, cython.address(spelt[1]))
        if not left or not right:
            return False
        if step.op == ONE_OF:
            return put_truth(result, self.is_among(left, step.inputs + 1, step.detail))
        if step.op == EQUALS:
            return put_truth(result, is_same(left, right))
        if step.op == COMPARE:
            return put_truth(result, step.detail & order(left, right) != 0)
        if step.op == NUMBER:
            memcpy(result.scratch, left.item.data, 8)
            result.item.kind, result.item.data, result.item.size = left.item.kind, result.scratch, 8
            return True
        if step.op == ABSOLUTE:
            return absolute(left, result)
        if step.op == ROUND:
            if step.count == 1:
                return rounded(left, 0, result)
            return right.item.kind == ITEM_INTEGER and rounded(left, whole(right), result)
        return calculate(step.op, left, right, result)

    @cython.cfunc
    @cython.exceptval(check=False)
    def is_among(self, value: ValueRef, choices: cython.p_Py_ssize_t, count: cython.Py_ssize_t) -> cython.bint:
        index: cython.Py_ssize_t
        for index in range(count):  # noqa: SIM110 (a generator is slow)
            if is_same(value, self.values + choices[index]):
                return True
        return False


@cython.cfunc
@cython.exceptval(check=False)
def is_same(left: ValueRef, right: ValueRef) -> cython.bint:
    if left.item.kind != right.item.kind or left.item.size != right.item.size:
        return False
    return memcmp(left.item.data, right.item.data, left.item.size) == 0


@cython.cfunc
@cython.exceptval(check=False)
def is_number(value: ValueRef) -> cython.bint:
    return value.item.kind in (ITEM_INTEGER, ITEM_FLOAT)


@cython.cfunc
@cython.exceptval(check=False)
def as_numeric(value: ValueRef, spelt: ValueRef) -> ValueRef:
    if is_number(value):
        return value
    return spelt if spelt_number(value, spelt) else cython.NULL


@cython.cfunc
@cython.exceptval(check=False)
def whole(value: ValueRef) -> int64_t:
    return cython.cast(int64_t, load64(value.item.data))


@cython.cfunc
@cython.exceptval(check=False)
def real(value: ValueRef) -> cython.double:
    return load_double(value.item.data) if value.item.kind == ITEM_FLOAT else whole(value)


@cython.cfunc
@cython.exceptval(check=False)
def order(left: ValueRef, right: ValueRef) -> cython.int:
    """A float has a fraction, so it is below 2^52, where integers convert exactly."""
    if left.item.kind == ITEM_INTEGER and right.item.kind == ITEM_INTEGER:
        return LESS if whole(left) < whole(right) else EQUAL if whole(left) == whole(right) else GREATER
    return LESS if real(left) < real(right) else EQUAL if real(left) == real(right) else GREATER


@cython.cfunc
@cython.exceptval(check=False)
def absolute(value: ValueRef, result: ValueRef) -> cython.bint:
    if value.item.kind == ITEM_FLOAT:
        return item_from_double(math.fabs(real(value)), cython.address(result.item), result.scratch)
    if real(value) < -9e18:
        return False
    put_integer(result, max(whole(value), -whole(value)))
    return True


@cython.cfunc
@cython.exceptval(check=False)
def rounded(value: ValueRef, digits: int64_t, result: ValueRef) -> cython.bint:
    if not 0 <= digits <= 9:
        return False
    if value.item.kind == ITEM_INTEGER:
        put_integer(result, whole(value))
        return True
    scale: cython.double = with_integers(POWER, 10, digits)
    scaled: cython.double = real(value) * scale
    nearest: cython.double = math.rint(scaled)
    if not math.fabs(scaled) < 1e15:
        return False
    if math.fabs(scaled - nearest) == 0.5:
        # The product may only have been rounded to a half. Then what it lost decides.
        lost: cython.double = math.fma(real(value), scale, -scaled)
        nearest = nearest if lost == 0 else scaled + math.copysign(0.5, lost)
    return item_from_double(nearest / scale, cython.address(result.item), result.scratch)


@cython.cfunc
@cython.exceptval(check=False)
def calculate(op: cython.int, left: ValueRef, right: ValueRef, result: ValueRef) -> cython.bint:
    x: cython.double = real(left)
    y: cython.double = real(right)
    if op >= DIVIDE and y == 0:
        return False
    answer: cython.double = with_floats(op, x, y)
    if left.item.kind == ITEM_FLOAT or right.item.kind == ITEM_FLOAT or (op == POWER and y < 0):
        return item_from_double(answer, cython.address(result.item), result.scratch)
    # The rounded answer is near enough to tell that the exact one fits in 64 bits.
    if not (math.fabs(answer) < 9e18 and math.fabs(x) < 9e18) or (op == POWER and y > 64):
        return False
    if op == DIVIDE and whole(left) % whole(right):
        return item_from_double(answer, cython.address(result.item), result.scratch)
    put_integer(result, with_integers(op, whole(left), whole(right)))
    return True


@cython.cfunc
@cython.exceptval(check=False)
def with_floats(op: cython.int, x: cython.double, y: cython.double) -> cython.double:
    if op <= MULTIPLY:
        return x + y if op == ADD else x - y if op == SUBTRACT else x * y
    if op <= DIVIDE:
        return x / y if op == DIVIDE else math.pow(x, y)
    # As in Python, the remainder has the divisor's sign.
    remainder: cython.double = math.fmod(x, y)
    quotient: cython.double = (x - remainder) / y
    if remainder != 0 and (remainder < 0) != (y < 0):
        remainder, quotient = remainder + y, quotient - 1
    if op == MODULO:
        return remainder
    return math.floor(quotient) + (quotient - math.floor(quotient) > 0.5)


@cython.cfunc
@cython.exceptval(check=False)
def with_integers(op: cython.int, x: int64_t, y: int64_t) -> int64_t:
    if op <= MULTIPLY:
        return x + y if op == ADD else x - y if op == SUBTRACT else x * y
    if op == POWER:
        return x * with_integers(POWER, x, y - 1) if y else 1
    if x % y and (x < 0) != (y < 0):
        return x % y + y if op == MODULO else x // y - 1
    return x % y if op == MODULO else x // y
