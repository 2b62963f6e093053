# cython: boundscheck=False, wraparound=False, cdivision=True
"""Runs a plan's steps on the row's C values. A step runs when it is first asked for, and once for an event.

The usual cases have shortcuts here, which make no Python object. A shortcut returns False to give up, and the step's
operation in operations.py then decides.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free
from cython.cimports.ksketch.decoding.fast_time import common_time
from cython.cimports.ksketch.decoding.row import MISSING, Row, Value, put_integer, read_decimal, spelt_number
from cython.cimports.ksketch.decoding.scanner import Scanner
from cython.cimports.libc import math
from cython.cimports.libc.stdint import UINT64_MAX, int64_t, uint64_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.streamsketch.core.item import ITEM_BOOLEAN, ITEM_FLOAT, ITEM_INTEGER, ITEM_TEXT, item_from_double
from cython.cimports.streamsketch.core.native import load64, load_double

from ksketch.core.expressions import tree
from ksketch.core.paths import EACH
from ksketch.decoding import timestamps
from ksketch.decoding.expressions.operations import DEEPEST_JSON, LONGEST_TEXT, apply

if TYPE_CHECKING:  # The compiler has these from program.pxd.
    from cython.cimports.ksketch.decoding.expressions.program import (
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
        FAILS,
        FLOOR_DIVIDE,
        JOIN,
        JSON,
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
        ROUTE,
        STARTS_WITH,
        SUBTRACT,
        TEXT,
        TIME,
        TOGETHER,
        TRIM,
        Step,
        Text,
        ValueRef,
    )  # fmt: skip

LESS = cython.declare(cython.int, tree.LESS)
EQUAL = cython.declare(cython.int, tree.EQUAL)
GREATER = cython.declare(cython.int, tree.GREATER)
LONGEST = cython.declare(cython.Py_ssize_t, LONGEST_TEXT)
LATEST = cython.declare(int64_t, timestamps.LATEST)

_CODES = {
    "and": AND, "or": OR, "coalesce": COALESCE, "if": CONDITIONAL, "exists": EXISTS, "fails": FAILS,
    "together": TOGETHER, "+": ADD, "-": SUBTRACT, "*": MULTIPLY, "**": POWER, "/": DIVIDE, "//": FLOOR_DIVIDE,
    "%": MODULO, "not": NOT, "number": NUMBER, "time": TIME, "one_of": ONE_OF, "==": EQUALS, "compare": COMPARE,
    "compare_text": COMPARE_TEXT, "startswith": STARTS_WITH, "endswith": ENDS_WITH, "contains": CONTAINS, "join": JOIN,
    "text": TEXT, "normalize": NORMALIZE, "lower": LOWER, "trim": TRIM, "route": ROUTE, "duration_ms": DURATION,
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
        self.scanners: list[Any] = [None] * len(plan.steps)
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
            if step.op == TIME and each.detail[0][0] != "auto":
                step.op = NO_SHORTCUT
            if each.op == "json" and each.detail[:1] == "." and each.detail[:2] != ".$" and EACH not in each.detail:
                step.op, self.scanners[slot] = JSON, Scanner(Row([each.detail[1:]], 1, None, DEEPEST_JSON))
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
        scanner: Scanner = self.scanners[slot]
        copy: bytes = text.item.data[: text.item.size]
        self.row.owners[slot] = copy
        if not scanner.scan(copy, len(copy)):
            return 0
        self.values[slot].item = scanner.row.values[0].item
        return 1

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
        if step.op == TIME:
            moment: int64_t = common_time(cython.address(left.item))
            put_integer(result, moment)
            return 0 <= moment < LATEST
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
def put_truth(result: ValueRef, truth: cython.bint) -> cython.bint:
    result.scratch[0] = truth
    result.item.kind, result.item.data, result.item.size = ITEM_BOOLEAN, result.scratch, 1
    return True


@cython.cfunc
@cython.exceptval(check=False)
def put_text(result: ValueRef, text: Text, size: cython.Py_ssize_t) -> cython.bint:
    result.item.kind, result.item.data, result.item.size = ITEM_TEXT, text, size
    return True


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


@cython.cfunc
@cython.exceptval(check=False)
def test_text(step: cython.pointer[Step], left: ValueRef, right: ValueRef, result: ValueRef) -> cython.bint:
    spare: cython.Py_ssize_t = left.item.size - right.item.size
    at: cython.Py_ssize_t
    if step.op == COMPARE_TEXT:
        # UTF-8 sorts as its characters do.
        at = memcmp(left.item.data, right.item.data, min(left.item.size, right.item.size))
        at = at if at else spare
        return put_truth(result, step.detail & (LESS if at < 0 else EQUAL if at == 0 else GREATER) != 0)
    if spare < 0:
        return put_truth(result, False)
    if step.op == CONTAINS and (spare > ROOM or right.item.size > ROOM):
        return False  # Python's search takes linear time.
    for at in range(spare if step.op == ENDS_WITH else 0, 1 if step.op == STARTS_WITH else spare + 1):
        if memcmp(left.item.data + at, right.item.data, right.item.size) == 0:
            return put_truth(result, True)
    return put_truth(result, False)


@cython.cfunc
@cython.exceptval(check=False)
def make_text(op: cython.int, left: ValueRef, right: ValueRef, result: ValueRef, room: cython.p_uchar) -> cython.bint:
    text: Text = left.item.data
    size: cython.Py_ssize_t = left.item.size
    at: cython.Py_ssize_t
    if op == TEXT:
        return put_text(result, text, size)
    if op == TRIM:
        while size and text[0] == ord(" "):
            text, size = text + 1, size - 1
        while size and text[size - 1] in b" \n":
            size -= 1
        return (not size or (32 < text[0] < 128 and 32 < text[size - 1] < 128)) and put_text(result, text, size)
    if op == DURATION:
        return duration(text, size, result)
    if size > ROOM or (op == JOIN and size + right.item.size > ROOM):
        return False
    if op == ROUTE:
        return route(text, text + size, result, room)
    if op == JOIN:
        memcpy(room, text, size)
        memcpy(room + size, right.item.data, right.item.size)
        return put_text(result, room, size + right.item.size)
    for at in range(size):
        if text[at] >= 128:
            return False
        room[at] = text[at] | 0x20 if op == LOWER and ord("A") <= text[at] <= ord("Z") else text[at]
    return put_text(result, room, size)


@cython.cfunc
@cython.exceptval(check=False)
def duration(text: Text, size: cython.Py_ssize_t, result: ValueRef) -> cython.bint:
    """One amount in ns, us, µs, ms or s."""
    digits: uint64_t = 0
    scale: cython.double = 1
    used: cython.Py_ssize_t = read_decimal(text, size, cython.address(digits), cython.address(scale))
    if not used or not 1 <= size - used <= 3 or text[size - 1] != ord("s") or digits >> 43 or scale > 1e12:
        return False
    amount: cython.double = digits
    if size - used == 1:
        amount *= 1000
    elif size - used == 2 and text[used] in b"num":
        scale *= 1e6 if text[used] == ord("n") else 1000 if text[used] == ord("u") else 1
    elif size - used == 3 and text[used] == 0xC2 and text[used + 1] == 0xB5:
        scale *= 1000
    else:
        return False
    # A quotient of two exact doubles is rounded correctly.
    return item_from_double(amount / scale, cython.address(result.item), result.scratch)


@cython.cfunc
@cython.exceptval(check=False)
def route(at: Text, end: Text, result: ValueRef, room: cython.p_uchar) -> cython.bint:
    start: Text = at
    while start < end and ord("a") <= (start[0] | 0x20) <= ord("z"):
        start += 1
    if start > at and end - start >= 3 and memcmp(start, b"://", 3) == 0:
        at = start + 3
        while at < end and at[0] not in b"/?#":
            at += 1
    size: cython.Py_ssize_t = 0
    while True:
        start = at
        while at < end and at[0] not in b"/?#":
            at += 1
        if size + (at - start) + 5 > ROOM:
            return False
        if is_id(start, at - start):
            memcpy(room + size, b"{id}", 4)
            size += 4
        else:
            memcpy(room + size, start, at - start)
            size += at - start
        room[size] = ord("/")
        if at == end or at[0] != ord("/"):
            return put_text(result, room, max(size, 1))
        at, size = at + 1, size + 1


@cython.cfunc
@cython.exceptval(check=False)
def is_id(segment: Text, size: cython.Py_ssize_t) -> cython.bint:
    digits: cython.Py_ssize_t = 0
    hexadecimal: cython.bint = size >= 8
    token: cython.bint = size >= 16
    at: cython.Py_ssize_t
    for at in range(size):
        letter: cython.int = segment[at] | 0x20
        if ord("0") <= segment[at] <= ord("9"):
            digits += 1
        else:
            hexadecimal &= ord("a") <= letter <= ord("f") or segment[at] == ord("-")
            token &= ord("a") <= letter <= ord("z") or segment[at] == ord("_")
            if not (hexadecimal or token):
                return False
    return digits > 0 and (digits == size or hexadecimal or (token and digits >= 3))
