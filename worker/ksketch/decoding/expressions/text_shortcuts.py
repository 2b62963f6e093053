# cython: boundscheck=False, wraparound=False, cdivision=True
"""The program's shortcuts for text. Each returns False to give up, and the operation in operations.py then decides."""

from typing import Any

import cython
from cython.cimports.ksketch.decoding.expressions.steps import (
    COMPARE_TEXT,
    CONTAINS,
    DURATION,
    ENDS_WITH,
    JOIN,
    LENGTH,
    LOWER,
    ROOM,
    ROUTE,
    STARTS_WITH,
    TEXT,
    TRIM,
    Step,
    ValueRef,
    put_truth,
)
from cython.cimports.ksketch.decoding.row import MISSING, put_integer, read_decimal
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.streamsketch.core.item import ITEM_TEXT, item_from_double

from ksketch.core.expressions import tree
from ksketch.core.expressions.signatures import linear_pattern
from ksketch.decoding.expressions.operations import LONGEST_TEXT

LESS = cython.declare(cython.int, tree.LESS)
EQUAL = cython.declare(cython.int, tree.EQUAL)
GREATER = cython.declare(cython.int, tree.GREATER)
LONGEST = cython.declare(cython.Py_ssize_t, LONGEST_TEXT)
MOST_REMEMBERED = cython.declare(cython.Py_ssize_t, 4096)
LONGEST_REMEMBERED = cython.declare(cython.Py_ssize_t, 256)


@cython.cfunc
@cython.exceptval(check=False)
def put_text(result: ValueRef, text: Text, size: cython.Py_ssize_t) -> cython.bint:
    result.item.kind, result.item.data, result.item.size = ITEM_TEXT, text, size
    return True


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
    if op == LENGTH:
        continuations: cython.Py_ssize_t = 0
        for at in range(size):
            continuations += text[at] & 0xC0 == 0x80
        put_integer(result, size - continuations)
        return True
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


def span_finder(pattern: str) -> tuple[Any, ...] | None:
    """What `extract` needs, with a place to remember its results.

    RE2's Python wrapper costs several times what a match does, so this reaches below it.
    None if a version of the package is built otherwise.
    """
    compiled = linear_pattern(pattern)
    try:
        match, anywhere = compiled._regexp.Match, compiled._regexp.Anchor.UNANCHORED
        spans = match(anywhere, b"", 0, 0)
    except (AttributeError, TypeError):
        return None
    return (match, anywhere, compiled.groups, {}) if len(spans) == compiled.groups + 1 else None


@cython.cfunc
@cython.exceptval(-1, check=False)
def extract(finder: tuple[Any, ...], text: ValueRef, result: ValueRef) -> cython.bint:
    if text.item.kind != ITEM_TEXT or text.item.size > LONGEST:
        return False
    start: cython.Py_ssize_t
    end: cython.Py_ssize_t
    remembered: dict[bytes, Any]
    match, anywhere, group, remembered = finder
    copy: bytes = text.item.data[: text.item.size]
    if (span := remembered.get(copy)) is None:
        span = match(anywhere, copy, 0, text.item.size)[group]
        if len(remembered) == MOST_REMEMBERED:
            remembered.clear()
        if text.item.size <= LONGEST_REMEMBERED:
            remembered[copy] = span
    start, end = span
    if start < 0:
        result.item.kind = MISSING
        return True
    # A pattern can match single bytes of a character.
    return is_utf8(text.item.data + start, end - start) and put_text(result, text.item.data + start, end - start)
