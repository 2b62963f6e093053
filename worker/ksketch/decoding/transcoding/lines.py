# cython: boundscheck=False, wraparound=False
"""The usual lines of logfmt and of access logs to JSON, as logfmt.py and access_log.py read them.

Unlike other transcoders, these come before the picker, and so check the line themselves.
"""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef, fail
from cython.cimports.ksketch.decoding.transcoding.writer import (
    JsonWriter,
    is_shortest_decimal,
    put,
    put_end,
    put_literal,
    put_mark,
    put_truth,
    skip_digits,
)
from cython.cimports.ksketch.decoding.utf8 import Text, is_utf8
from cython.cimports.libc.string import memchr

from ksketch.core.values import typed
from ksketch.decoding.logfmt import unescaped

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder


@cython.final
@cython.cclass
class LogfmtTranscoder(Transcoder):
    """It gives up on quoted keys, apostrophes as quotes, commas between pairs, and all but ASCII outside quotes."""

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        line: SourceRef = event
        owner: Text = out.at
        pairs: cython.Py_ssize_t = 0
        flags: cython.Py_ssize_t = 0
        put_mark(out, ord("{"))
        while line.at < line.end and not out.failed:
            if accept(line, ord(" ")):
                continue
            key: Source = word_until(line, ord("="), ord('"'))
            out.key(owner, key.at, key.end - key.at)
            if not accept(line, ord("=")):
                put_truth(out, True)
                flags += 1
            elif accept(line, ord('"')):
                write_unquoted(quoted(line), out)
                pairs += 1
            else:
                value: Source = word_until(line, 0, 0)
                if value.at < value.end and (value.at[0] == ord("'") or (not pairs and (value.end - 1)[0] == ord(","))):
                    return False
                write_typed(value, out)
                pairs += 1
            if key.at == key.end or (line.at < line.end and line.at[0] != ord(" ")):
                return False
            put_mark(out, ord(","))
        put_end(out, ord("}"))
        return not line.failed and pairs >= max(1, flags)


@cython.final
@cython.cclass
class AccessLogTranscoder(Transcoder):
    """It gives up unless the line is ASCII, with one address, a user's name of one word, and a well-formed request."""

    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        line: SourceRef = event
        if not (is_printable(line[0]) and write_client_and_time(line, out)):
            return False
        expect(line, b' "')
        write_request(line, out)
        expect(line, b'" ')
        status: Source = digits(line)
        expect(line, b" ")
        size: Source = Source(line.at - 1, line.at, False) if accept(line, ord("-")) else digits(line)
        if line.failed or status.end - status.at != 3 or size.at == size.end:
            return False
        write_field(b',"status":', status, out)
        write_field(b',"bytes":', size, out)
        expect(line, b' "')
        referrer: Source = quoted(line)
        expect(line, b' "')
        agent: Source = quoted(line)
        # The common form has neither.
        referrer.failed = agent.failed = line.failed
        write_field(b',"referrer":', referrer, out)
        write_field(b',"agent":', agent, out)
        put_mark(out, ord("}"))
        return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_client_and_time(line: SourceRef, out: JsonWriter) -> cython.bint:
    address: Source = some(word_until(line, ord(","), 0), line)
    expect(line, b" ")
    some(word_until(line, ord("["), 0), line)
    expect(line, b" ")
    user: Source = some(word_until(line, ord("["), 0), line)
    expect(line, b" [")
    time: Source = Source(line.at, cython.cast(Text, memchr(line.at, ord("]"), line.end - line.at)), False)
    if not time.end or not 0 < time.end - time.at <= 100 or user.end - address.at > 4000:
        return False
    line.at = time.end + 1
    write_field(b'{"ip":', address, out)
    write_field(b',"user":', user, out)
    write_field(b',"time":', time, out)
    return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_request(line: SourceRef, out: JsonWriter) -> cython.int:
    absent: Source = Source(line.at, line.at, True)
    start: Text = line.at
    while line.at < line.end and ord("A") <= line.at[0] <= ord("Z"):
        line.at += 1
    write_field(b',"method":', some(Source(start, line.at, False), line), out)
    expect(line, b" ")
    write_field(b',"path":', some(word_until(line, ord("?"), ord('"')), line), out)
    write_field(b',"query":', word_until(line, ord('"'), 0) if accept(line, ord("?")) else absent, out)
    protocol: Source = some(word_until(line, ord('"'), 0), line) if accept(line, ord(" ")) else absent
    write_field(b',"protocol":', protocol, out)
    return 0


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_field(label: bytes, text: Source, out: JsonWriter) -> cython.int:
    """Of an access log. It is null if it is a dash, or has `failed`."""
    put_literal(out, label)
    if text.failed or (text.end - text.at == 1 and text.at[0] == ord("-")):
        put_literal(out, b"null")
    else:
        write_typed(text, out)
    return 0


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_typed(text: Source, out: JsonWriter) -> cython.int:
    """As `typed`, of ASCII. No digit follows it."""
    size: cython.Py_ssize_t = text.end - text.at
    first: Text = text.at + (size > 0 and text.at[0] == ord("-"))
    point: Text = skip_digits(first)
    after: Text = skip_digits(point + 1) if point < text.end and point[0] == ord(".") else point
    if point == first or point > text.end or (after < text.end and not may_be_exponent(after, text.end)):
        if spells(text, b"true") or spells(text, b"false"):
            put_truth(out, size == 4)
        else:
            out.text(text.at, size)
    elif after == text.end and after > point and (after - 1)[0] in b"0.":
        out.text(text.at, size)
    elif after == text.end and is_shortest_decimal(text.at, point, after):
        put(out, text.at, size)
    else:
        out.decoded(typed(text.at[:size].decode()))
    return 0


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_unquoted(text: Source, out: JsonWriter) -> cython.int:
    size: cython.Py_ssize_t = text.end - text.at
    if memchr(text.at, ord("\\"), size) and is_utf8(text.at, size):
        out.decoded(unescaped(text.at[:size].decode()))
    else:
        out.text(text.at, size)
    return 0


@cython.cfunc
@cython.exceptval(check=False)
def may_be_exponent(at: Text, end: Text) -> cython.bint:
    return at[0] == ord("e") and end - at >= 3 and at[1] in b"+-"


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def spells(text: Source, word: bytes) -> cython.bint:
    """In either case."""
    letters: Text = word
    index: cython.Py_ssize_t = 0
    if text.end - text.at != len(word):
        return False
    while index < len(word) and text.at[index] | 0x20 == letters[index]:
        index += 1
    return index == len(word)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def word_until(line: SourceRef, stop: cython.uchar, other_stop: cython.uchar) -> Source:
    """Visible ASCII, up to either of two characters."""
    start: Text = line.at
    at: Text = start
    while at < line.end and ord(" ") < at[0] < 127 and at[0] != stop and at[0] != other_stop:
        at += 1
    line.at = at
    return Source(start, at, False)


@cython.cfunc
@cython.exceptval(check=False)
def quoted(line: SourceRef) -> Source:
    """What is between an opening quote, which has been read, and the closing one."""
    start: Text = line.at
    at: Text = start
    while at < line.end and at[0] != ord('"'):
        # A backslash does not escape a line break.
        at = at + 1 if at[0] != ord("\\") else at + 2 if at[1] != ord("\n") else line.end
    if at >= line.end:
        fail(line)
        return Source(start, start, False)
    line.at = at + 1
    return Source(start, at, False)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def digits(line: SourceRef) -> Source:
    start: Text = line.at
    line.at = skip_digits(start)
    return Source(start, line.at, False)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def some(text: Source, line: SourceRef) -> Source:
    """The line fails if the text is empty."""
    if text.at == text.end:
        fail(line)
    return text


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def accept(line: SourceRef, character: cython.uchar) -> cython.bint:
    is_next: cython.bint = line.at < line.end and line.at[0] == character
    line.at += is_next
    return is_next


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def expect(line: SourceRef, text: bytes) -> cython.void:
    character: cython.uchar
    for character in text:
        if not accept(line, character):
            fail(line)


@cython.cfunc
@cython.exceptval(check=False)
def is_printable(line: Source) -> cython.bint:
    """With no early end, so that the compiler can test many bytes at once."""
    odd: cython.uchar = 0
    index: cython.Py_ssize_t
    for index in range(line.end - line.at):
        odd |= cython.cast(cython.uchar, line.at[index] - ord(" ")) > ord("~") - ord(" ")
    return not odd
