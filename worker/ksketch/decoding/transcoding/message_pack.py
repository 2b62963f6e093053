# cython: boundscheck=False, wraparound=False
"""msgpack to JSON."""

from typing import TYPE_CHECKING

import cython
from cython.cimports.ksketch.decoding.picking.message_pack_wire import (
    ARRAY,
    BINARY,
    MAP,
    NIL,
    REAL,
    SIGNED,
    TEXT,
    TRUTH,
    UNSIGNED,
    Token,
    read_token,
)
from cython.cimports.ksketch.decoding.picking.source import Source, SourceRef
from cython.cimports.ksketch.decoding.transcoding.writer import JsonWriter, put_end, put_literal, put_mark, put_truth
from cython.cimports.ksketch.decoding.utf8 import Text
from cython.cimports.libc.stdint import uint64_t
from cython.cimports.streamsketch.core.native import load_double

if TYPE_CHECKING:
    from ksketch.decoding.transcoding.writer import Transcoder
else:
    from cython.cimports.ksketch.decoding.transcoding.writer import Transcoder


@cython.final
@cython.cclass
class MessagePackTranscoder(Transcoder):
    @cython.cfunc
    @cython.exceptval(-1, check=False)
    def write(self, event: SourceRef, out: JsonWriter) -> cython.bint:
        source: Source = event[0]
        return write_value(cython.address(source), out)


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_value(source: SourceRef, out: JsonWriter) -> cython.bint:
    token: Token = read_token(source)
    if token.kind == TEXT:
        out.text(token.at, token.bits)
    elif token.kind == UNSIGNED:
        out.natural(token.bits)
    elif token.kind == SIGNED:
        out.integer(token.bits)
    elif token.kind == REAL:
        out.real(load_double(cython.address(token.bits)))
    elif token.kind == TRUTH:
        put_truth(out, token.bits)
    elif token.kind == NIL:
        put_literal(out, b"null")
    elif token.kind == BINARY:
        out.binary(token.at, token.bits)
    else:
        return token.kind in (MAP, ARRAY) and write_items(source, token.kind == MAP, token.bits, out)
    return True


@cython.cfunc
@cython.exceptval(-1, check=False)
def write_items(source: SourceRef, is_map: cython.bint, length: uint64_t, out: JsonWriter) -> cython.bint:
    owner: Text = out.at
    put_mark(out, ord("{") if is_map else ord("["))
    for _ in range(length):
        if is_map:
            key: Token = read_token(source)
            if key.kind != TEXT:
                return False
            out.key(owner, key.at, key.bits)
        if out.failed or not write_value(source, out):
            return False
        put_mark(out, ord(","))
    put_end(out, ord("}") if is_map else ord("]"))
    return True
