# cython: boundscheck=False, wraparound=False
"""JSON to JSON, as it is after decoding and converting, and the events of CloudEvents and Debezium."""

from typing import TYPE_CHECKING, Any

import cython
import msgspec
from cython.cimports.ksketch.decoding.headers import Header, header_at, name_starts_with
from cython.cimports.ksketch.decoding.picking.picker import Step, follow
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef
from cython.cimports.ksketch.decoding.transcoding.writer import (
    MOST_MEMBERS,
    JsonWriter,
    has_room,
    is_shortest_decimal,
    put,
    put_end,
    put_literal,
    put_mark,
    quotes_and_backslashes,
    skip_digits,
)
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.string import memchr, memcmp, memcpy, memmove
from cython.cimports.streamsketch.core.item import ITEM_TEXT
from cython.cimports.streamsketch.core.native import load64, trailing_zeros

from ksketch.decoding.picking.kinds import Kind

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder

GIVE_UP = cython.declare(cython.int, Kind.GIVE_UP)
_decode = msgspec.json.Decoder().decode


@cython.final
@cython.cclass
class JsonTranscoder(Transcoder):
    """It relies on the scanner's verdict that the text is strict JSON.

    The plan has a step for each key that leads to a conversion. Each method gives the position after what it read, or
    NULL to give up.
    """

    plan: Step
    end: Text
    had_escape: cython.bint

    def __init__(self, plan: Step) -> None:
        self.plan = plan

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        self.end = event.end
        return self.write_object(skip_space(event.at), self.plan, out) != cython.NULL

    @cython.cfunc
    def write_object(self, at: Text, step: Step | None, out: JsonWriter) -> Text:
        owner: Text = out.at
        put_mark(out, ord("{"))
        at = skip_space(at + 1)
        while at[0] != ord("}"):
            if owner == out.start:
                out.note_member()
            key: Text = at
            written: Text = out.at
            at = self.write_string(at, out)
            if out.failed:
                return cython.NULL
            # What has only just been written is slow to load, and mostly the same.
            key = written if self.had_escape else key
            out.require_new_key(owner, key, out.at - written)
            target: Step | None = None if step is None else follow(step, key, out.at - written, None)
            put_mark(out, ord(":"))
            at = skip_space(skip_space(at) + 1)
            at = self.write_value(at, out) if target is None else self.write_planned(at, target, out)
            if not at:
                return cython.NULL
            put_mark(out, ord(","))
            at = skip_comma(at)
        put_end(out, ord("}"))
        return at + 1

    @cython.cfunc
    def write_value(self, at: Text, out: JsonWriter) -> Text:
        if at[0] == ord('"'):
            return self.write_string(at, out)
        if at[0] == ord("{"):
            return self.write_object(at, None, out)
        if at[0] in b"tfn":
            size: cython.int = 5 if at[0] == ord("f") else 4
            put(out, at, size)
            return at + size
        if at[0] != ord("["):
            return write_number(at, out)
        put_mark(out, ord("["))
        at = skip_space(at + 1)
        while at[0] != ord("]"):
            at = self.write_value(at, out)
            if not at:
                return cython.NULL
            put_mark(out, ord(","))
            at = skip_comma(at)
        put_end(out, ord("]"))
        return at + 1

    @cython.cfunc
    def write_planned(self, at: Text, step: Step, out: JsonWriter) -> Text:
        if at[0] == ord("[") or (step.kind == GIVE_UP and at[0] != ord("n")):
            return cython.NULL
        if step.conversion is None:
            return self.write_object(at, step, out) if at[0] == ord("{") else self.write_value(at, out)
        written: cython.p_uchar = out.at
        after: Text = self.write_value(at, out)
        if not after or out.failed or at[0] == ord("n"):
            return after
        out.at = written
        number: int64_t = 0
        if at[0] == ord('"') and not memchr(at, ord("\\"), after - at):
            out.converted(step.conversion, ITEM_TEXT, at + 1, after - at - 2)
        elif read_natural(at, after, cython.address(number)):
            out.converted_integer(step.conversion, number)
        else:
            out.decoded(step.conversion.convert(_decode(at[: after - at])))
        return after

    @cython.cfunc
    def write_string(self, start: Text, out: JsonWriter) -> Text:
        """It never grows, so there is room for it if there is for all the rest and one word more."""
        if not has_room(out, self.end - start + 8):
            return cython.NULL
        at: Text = start + 1
        to: cython.p_uchar = out.at + 1
        is_canonical: cython.bint = True
        out.at[0], self.had_escape = ord('"'), False
        while True:
            while self.end - at >= 8:
                memcpy(to, at, 8)
                marks: uint64_t = quotes_and_backslashes(load64(at))
                if marks:
                    at, to = at + (trailing_zeros(marks) >> 3), to + (trailing_zeros(marks) >> 3)
                    break
                at, to = at + 8, to + 8
            if at[0] == ord('"'):
                break
            if at[0] == ord("\\"):
                is_canonical &= at[1] != ord("u")
                to[0], self.had_escape = ord("\\"), True
                at, to = at + 1, to + (at[1] != ord("/"))
            to[0] = at[0]
            at, to = at + 1, to + 1
        if is_canonical:
            to[0] = ord('"')
            out.at = to + 1
        else:
            out.decoded(_decode(start[: at + 1 - start]))
        return at + 1


@cython.cfunc
def write_number(start: Text, out: JsonWriter) -> Text:
    point: Text = skip_digits(start + 1)
    after: Text = skip_digits(point + 1) if point[0] == ord(".") else point
    last: Text = after
    while last > point + 2 and (last - 1)[0] == ord("0"):
        last -= 1
    is_canonical: cython.bint = is_shortest_decimal(start, point, last)
    if after[0] in b"eE":
        after, is_canonical = skip_digits(after + 2), False
    if is_canonical:
        put(out, start, last - start)
    else:
        out.decoded(_decode(start[: after - start]))
    return after


@cython.cfunc
@cython.exceptval(check=False)
def read_natural(at: Text, end: Text, number: cython.pointer[int64_t]) -> cython.bint:
    if end - at > 18 or skip_digits(at) != end:
        return False
    while at < end:
        number[0], at = number[0] * 10 + (at[0] - ord("0")), at + 1
    return True


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def skip_space(at: Text) -> Text:
    while at[0] <= ord(" "):
        at += 1
    return at


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def skip_comma(at: Text) -> Text:
    at = skip_space(at)
    return skip_space(at + 1) if at[0] == ord(",") else at


@cython.final
@cython.cclass
class CloudEventTranscoder(Transcoder):
    of_json: Transcoder

    def __init__(self, of_json: Any) -> None:
        self.of_json = of_json

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        headers: Source = event[1]
        if not headers.at:
            return self.of_json.write(event, out)
        put_mark(out, ord("{"))
        while headers.at < headers.end:
            header: Header = header_at(headers.at)
            headers.at = header.end
            if name_starts_with(header, b"ce_"):
                if header.size < 0:
                    return False
                out.key(out.start, header.name + 3, header.name_size - 3)
                out.binary(header.value, header.size)
                put_mark(out, ord(","))
        out.key(out.start, cython.cast(Text, b"data"), 4)
        is_written: cython.bint = self.of_json.write(event, out)
        put_mark(out, ord("}"))
        return is_written


@cython.final
@cython.cclass
class ChangeTranscoder(Transcoder):
    """Another transcoder writes the whole change. This one then rearranges it, as `debezium.Changes` does."""

    inner: Transcoder

    def __init__(self, inner: Any) -> None:
        self.inner = inner

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        if not self.inner.write(event, out) or out.failed or not 0 < out.member_count <= MOST_MEMBERS:
            return False
        end: Text = out.at
        before: Source = member(out, b'"before":', end)
        row: Source = member(out, b'"after":', end)
        if row.at[0] != ord("{"):
            row = before
        if row.at[0] != ord("{") or may_have_own_field(row):
            return False
        put(out, row.at, row.end - 1 - row.at)
        put_member(out, b',"__op":', member(out, b'"op":', end))
        put_member(out, b',"__ts_ms":', member(out, b'"ts_ms":', end))
        put_member(out, b',"__source":', member(out, b'"source":', end))
        put_member(out, b',"__before":', before)
        put_mark(out, ord("}"))
        memmove(out.start, end, out.at - end)
        out.at -= end - out.start
        return True


@cython.cfunc
@cython.exceptval(check=False)
def member(out: JsonWriter, label: bytes, end: Text) -> Source:
    """The value after this label, in the object that was written up to `end`. It is null if there is none."""
    index: cython.Py_ssize_t
    for index in range(out.member_count):
        at: Text = out.members[index]
        following: Text = out.members[index + 1] if index + 1 < out.member_count else end
        wanted: Text = label
        if at[1] == wanted[1] and following - at > len(label) and memcmp(at, wanted, len(label)) == 0:
            return Source(at + len(label), following - 1, False)
    null: Text = cython.cast(Text, b"null")
    return Source(null, null + 4, False)


@cython.cfunc
@cython.exceptval(check=False)
def put_member(out: JsonWriter, label: bytes, value: Source) -> cython.void:
    put_literal(out, label)
    put(out, value.at, value.end - value.at)


@cython.cfunc
@cython.exceptval(check=False)
def may_have_own_field(row: Source) -> cython.bint:
    """Whether any of its text starts with two underscores. The change's own field would replace such a column."""
    at: Text = cython.cast(Text, memchr(row.at, ord("_"), row.end - row.at))
    while at and not ((at - 1)[0] == ord('"') and at[1] == ord("_")):
        at = cython.cast(Text, memchr(at + 1, ord("_"), row.end - at - 1))
    return at != cython.NULL
