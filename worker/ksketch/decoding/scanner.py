# cython: boundscheck=False, wraparound=False, cdivision=True
"""Picks a job's fields straight from the bytes of a JSON object.

It accepts only strict JSON that it is sure of. On anything else, valid or not, it gives up and the library
decoder decides. Each function returns the position after what it read, or NULL to give up. None needs a
bounds check: the text must be followed by a zero byte, as in a bytes object, and every rule stops there.
"""

from typing import TYPE_CHECKING, Any

import cython
from cython.cimports.cpython.mem import PyMem_Calloc, PyMem_Free, PyMem_Malloc
from cython.cimports.ksketch.decoding.json_numbers import is_digit, read_number
from cython.cimports.ksketch.decoding.row import AN_ARRAY, AN_OBJECT, MISSING, Row, Value, put_boolean
from cython.cimports.ksketch.decoding.utf8 import Text, put_character, skip_multibyte
from cython.cimports.libc.stdint import UINT64_MAX, uint64_t
from cython.cimports.libc.string import memcmp, memcpy, memset
from cython.cimports.streamsketch.core.item import ITEM_TEXT
from cython.cimports.streamsketch.core.native import load64

from ksketch.decoding.wanted import FORBIDDEN, graph, key_bytes, slots_by_steps

if TYPE_CHECKING:  # The compiler has these from scanner.pxd.
    from cython.cimports.ksketch.decoding.scanner import (
        AN_INDEX,
        BLOCK,
        GUESSES,
        NEVER_MATCHES,
        UNESCAPED_ROOM,
        Edge,
        Guess,
        Node,
        ordinary_run,
    )


@cython.final
@cython.cclass
class Scanner:
    """Walks the graph of wanted fields. A node reached twice is a duplicate or ambiguous key."""

    if TYPE_CHECKING:
        nodes: cython.pointer[Node]
        edges: cython.pointer[Edge]
        guesses: cython.pointer[Guess]
        unescaped: cython.p_uchar

    def __init__(self, row: Row, root: Any = None) -> None:
        """`root` is the graph, if it is not just that of the row's paths."""
        self.row = row
        wanted = (root or graph(slots_by_steps(row.slots))).reachable()
        places = {each: place for place, each in enumerate(wanted)}
        edge_count = sum([len(each.keys) + len(each.indices) for each in wanted])
        self.keys: list[bytes] = []
        self.visit: int = 0
        self.nodes = cython.cast(cython.pointer[Node], PyMem_Calloc(len(wanted), cython.sizeof(Node)))
        self.edges = cython.cast(cython.pointer[Edge], PyMem_Calloc(edge_count + 1, cython.sizeof(Edge)))
        self.unescaped = cython.cast(cython.p_uchar, PyMem_Malloc(UNESCAPED_ROOM))
        if not self.nodes or not self.edges or not self.unescaped:
            raise MemoryError
        for guess in range(GUESSES):
            self.guesses[guess].words[0] = NEVER_MATCHES
        for each in wanted:
            node: cython.pointer[Node] = self.nodes + cython.cast(cython.int, places[each])
            node.slot, node.first_edge, node.indexed = each.slot, len(self.keys), len(each.indices) > 0
            node.shape_only, node.no_floats = each.shape_only, each.no_floats
            # A forbidden node counts as reached already, in every record.
            node.visit = UINT64_MAX if each is FORBIDDEN else 0
            for label, target in [*each.indices, *sorted(each.keys.items(), key=_edge_order)]:
                edge: cython.pointer[Edge] = self.edges + len(self.keys)
                key: bytes = b"" if isinstance(label, int) else key_bytes(label)
                edge.key, edge.size, edge.target = key, len(key), self.nodes + cython.cast(cython.int, places[target])
                if isinstance(label, int):
                    edge.size, edge.index = AN_INDEX, label
                else:
                    node.key_sizes |= size_bit(len(key))
                self.keys.append(key)
            node.last_edge = len(self.keys)

    def __dealloc__(self) -> None:
        PyMem_Free(self.nodes)
        PyMem_Free(self.edges)
        PyMem_Free(self.unescaped)

    @cython.cfunc
    @cython.exceptval(check=False)
    def scan(self, at: Text, size: cython.Py_ssize_t) -> cython.bint:
        """Fills the row, whose text then points into the JSON or `unescaped`. False leaves it to the library."""
        self.begin(at, size)
        at = self.scan_object(self.skip_space(at))
        return at != cython.NULL and self.skip_space(at) == self.end

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def begin(self, at: Text, size: cython.Py_ssize_t) -> cython.void:
        self.end, self.one_line, self.unescaped_size = at + size, True, 0
        self.last_block = self.end - BLOCK if size >= BLOCK else cython.NULL

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def scan_object(self, at: Text) -> Text:
        """Fills the row with one object of the text that `begin` was given. The text of earlier rows stays valid."""
        slot: cython.Py_ssize_t
        for slot in range(self.row.size):
            self.row.values[slot].item.kind = MISSING
        self.visit += 1
        self.keys_read = 0
        return self.read_object(at, self.nodes, self.row.max_depth) if at[0] == ord("{") else cython.NULL

    @cython.cfunc
    @cython.exceptval(check=False)
    def read_object(self, at: Text, node: cython.pointer[Node], depth: cython.Py_ssize_t) -> Text:
        if depth == 0:
            return cython.NULL
        at = self.skip_space(at + 1)
        if at[0] == ord("}"):
            return at + 1
        while True:
            guess: cython.pointer[Guess] = self.guesses + self.keys_read % GUESSES
            self.keys_read += 1
            is_guessed: cython.bint = guess.node == node and self.end - at >= 24 and starts_with(at, guess)
            if not is_guessed and not self.read_key(at, node, guess):
                return cython.NULL
            target: cython.pointer[Node] = guess.target
            if target:
                if target.visit >= self.visit:
                    return cython.NULL
                target.visit = self.visit
            at = self.read_value(self.skip_space(at + guess.size), target, depth)
            if not at:
                return cython.NULL
            at = self.skip_space(at)
            if at[0] != ord(","):
                return at + 1 if at[0] == ord("}") else cython.NULL
            at = self.skip_space(at + 1)

    @cython.cfunc
    @cython.exceptval(check=False)
    def read_key(self, at: Text, node: cython.pointer[Node], guess: cython.pointer[Guess]) -> cython.bint:
        """Describes the key and its colon in `guess`. The next record most likely has the same in the same place."""
        after: Text = self.skip_string(at + 1) if at[0] == ord('"') else cython.NULL
        if not after or (node and self.escaped):
            return False
        colon: Text = self.skip_space(after)
        if colon[0] != ord(":"):
            return False
        guess.node, guess.size, guess.target = node, colon + 1 - at, follow(self.edges, node, at + 1, after - at - 2)
        memset(guess.masks, 0, 24)
        # A line break before the colon has to be noticed each time.
        if guess.size <= 24 and (colon == after or self.one_line):
            memset(guess.words, 0, 24)
            memcpy(guess.words, at, guess.size)
            memset(guess.masks, 0xFF, guess.size)
        else:
            guess.words[0] = NEVER_MATCHES
        return True

    @cython.cfunc
    @cython.exceptval(check=False)
    def skip_array(self, at: Text, depth: cython.Py_ssize_t) -> Text:
        """Sets `array_length`."""
        if depth == 0:
            return cython.NULL
        length: cython.Py_ssize_t = 0
        at = self.skip_space(at + 1)
        while length or at[0] != ord("]"):
            at = self.read_value(at, cython.NULL, depth)
            if not at:
                return cython.NULL
            length += 1
            at = self.skip_space(at)
            if at[0] != ord(","):
                break
            at = self.skip_space(at + 1)
        self.array_length = length
        return at + 1 if at[0] == ord("]") else cython.NULL

    @cython.cfunc
    @cython.exceptval(check=False)
    def read_array(self, start: Text, node: cython.pointer[Node], depth: cython.Py_ssize_t) -> Text:
        """Checks and counts the elements first, and then goes back for each that is wanted."""
        after: Text = self.skip_array(start, depth)
        length: cython.Py_ssize_t = self.array_length
        index: cython.Py_ssize_t
        for index in range(node.first_edge, node.last_edge if after else 0):
            edge: cython.pointer[Edge] = self.edges + index
            before: cython.Py_ssize_t = edge.index + (length if edge.index < 0 else 0)
            if edge.size != AN_INDEX or not 0 <= before < length:
                continue
            if edge.target.visit == self.visit:
                return cython.NULL
            edge.target.visit = self.visit
            at: Text = start
            while before >= 0:
                # Past the bracket or the comma.
                at = self.read_value(self.skip_space(at + 1), cython.NULL if before else edge.target, depth)
                if not at:
                    return cython.NULL
                at, before = self.skip_space(at), before - 1
        return after

    @cython.cfunc
    @cython.exceptval(check=False)
    def note_shape(self, at: Text, node: cython.pointer[Node]) -> cython.bint:
        """For an object or an array that has a slot. The slot also gets where it starts."""
        self.row.values[node.slot].item.data = at
        self.row.values[node.slot].item.kind = AN_OBJECT if at[0] == ord("{") else AN_ARRAY
        return node.shape_only and self.skip_space(at + 1)[0] != ord("}")

    @cython.cfunc
    @cython.exceptval(check=False)
    def unescape(self, value: cython.pointer[Value]) -> cython.bint:
        """Of text whose escapes are known to be valid. It never grows."""
        if value.item.size > UNESCAPED_ROOM - self.unescaped_size:
            return False
        at: Text = value.item.data
        end: Text = at + value.item.size
        out: cython.p_uchar = self.unescaped + self.unescaped_size
        value.item.data = out
        while at < end:
            if at[0] != ord("\\"):
                out[0] = at[0]
                at, out = at + 1, out + 1
            elif at[1] != ord("u"):
                out[0] = escaped_byte(at[1])
                at, out = at + 2, out + 1
            else:
                character: cython.int = code_unit(at + 2)
                at += 6
                if 0xD800 <= character < 0xDC00:
                    character = 0x10000 + ((character - 0xD800) << 10) + code_unit(at + 2) - 0xDC00
                    at += 6
                out += put_character(out, character)
        value.item.size = out - value.item.data
        self.unescaped_size += value.item.size
        return True

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def read_value(self, at: Text, node: cython.pointer[Node], depth: cython.Py_ssize_t) -> Text:
        value: cython.pointer[Value] = cython.NULL
        if node and node.slot >= 0:
            value = cython.address(self.row.values[node.slot])
        if at[0] == ord('"'):
            after: Text = self.skip_string(at + 1)
            if value and after:
                value.item.kind, value.item.data, value.item.size = ITEM_TEXT, at + 1, after - at - 2
                if self.escaped and not self.unescape(value):
                    return cython.NULL
            return after
        if is_digit(at[0]) or at[0] == ord("-"):
            return read_number(at, self.end, value, value != cython.NULL and node.no_floats)
        if at[0] in b"{[":
            return self.read_nested(at, node, depth)
        return read_word(at, self.end, value)

    @cython.cfunc
    @cython.exceptval(check=False)
    def read_nested(self, at: Text, node: cython.pointer[Node], depth: cython.Py_ssize_t) -> Text:
        if node and node.slot >= 0 and not self.note_shape(at, node):
            return cython.NULL
        if at[0] == ord("{"):
            return self.read_object(at, node, depth - 1)
        return self.read_array(at, node, depth - 1) if node and node.indexed else self.skip_array(at, depth - 1)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def skip_string(self, at: Text) -> Text:
        """Starts after the opening quote. Sets `escaped` if the text has a backslash."""
        self.escaped = False
        while at:
            if at <= self.last_block:
                at += ordinary_run(at, at)
            elif self.last_block:
                at += ordinary_run(self.last_block, at)
            if at[0] == ord('"'):
                return at + 1
            if at[0] == ord("\\"):
                self.escaped = True
                at = skip_escape(at + 1)
            elif at[0] >= 0x80:
                at = skip_multibyte(at)
            else:
                at = at + 1 if at[0] >= 0x20 else cython.NULL
        return cython.NULL

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def skip_space(self, at: Text) -> Text:
        while at[0] <= ord(" "):
            if at[0] == ord("\n") or at[0] == ord("\r"):
                self.one_line = False
            elif at[0] != ord(" ") and at[0] != ord("\t"):
                break
            at += 1
        return at


def _edge_order(edge: tuple[str, Any]) -> tuple[int, bytes]:
    """As `follow` searches them. Indices come before all keys."""
    key = key_bytes(edge[0])
    return len(key), key


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def size_bit(size: cython.Py_ssize_t) -> uint64_t:
    return cython.cast(uint64_t, 1) << (size & 63)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def follow(
    edges: cython.pointer[Edge], node: cython.pointer[Node], key: Text, size: cython.Py_ssize_t
) -> cython.pointer[Node]:
    if not node or not node.key_sizes & size_bit(size):
        return cython.NULL
    low: cython.Py_ssize_t = node.first_edge
    high: cython.Py_ssize_t = node.last_edge
    while low < high:
        middle: cython.Py_ssize_t = (low + high) // 2
        order: cython.Py_ssize_t = edges[middle].size - size or memcmp(edges[middle].key, key, size)
        if order == 0:
            return edges[middle].target
        if order < 0:
            low = middle + 1
        else:
            high = middle
    return cython.NULL


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def starts_with(at: Text, guess: cython.pointer[Guess]) -> cython.bint:
    return not (
        (load64(at) & guess.masks[0]) ^ guess.words[0]
        | (load64(at + 8) & guess.masks[1]) ^ guess.words[1]
        | (load64(at + 16) & guess.masks[2]) ^ guess.words[2]
    )


@cython.cfunc
@cython.exceptval(check=False)
def code_unit(at: Text) -> cython.int:
    """The value of four hexadecimal digits, or -1."""
    unit: cython.int = 0
    index: cython.int
    for index in range(4):
        if is_digit(at[index]):
            unit = unit * 16 + at[index] - ord("0")
        elif ord("a") <= (at[index] | 0x20) <= ord("f"):
            unit = unit * 16 + (at[index] | 0x20) - ord("a") + 10
        else:
            return -1
    return unit


@cython.cfunc
@cython.exceptval(check=False)
def skip_escape(at: Text) -> Text:
    if at[0] != ord("u"):
        return at + 1 if at[0] in b'"\\/bfnrt' else cython.NULL
    unit: cython.int = code_unit(at + 1)
    if 0xD800 <= unit < 0xDC00 and at[5] == ord("\\") and at[6] == ord("u"):
        unit = code_unit(at + 7)
        return at + 11 if 0xDC00 <= unit < 0xE000 else cython.NULL
    return at + 5 if unit >= 0 and not 0xD800 <= unit < 0xE000 else cython.NULL


@cython.cfunc
@cython.exceptval(check=False)
def escaped_byte(letter: cython.uchar) -> cython.uchar:
    if letter in b"nrt":
        return ord("\n") if letter == ord("n") else ord("\r") if letter == ord("r") else ord("\t")
    return ord("\b") if letter == ord("b") else ord("\f") if letter == ord("f") else letter


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def read_word(at: Text, end: Text, value: cython.pointer[Value]) -> Text:
    if end - at < 5:
        return cython.NULL
    if memcmp(at, b"null", 4) == 0:
        return at + 4
    truth: cython.bint = memcmp(at, b"true", 4) == 0
    if not truth and memcmp(at, b"false", 5) != 0:
        return cython.NULL
    if value:
        put_boolean(value, truth)
    return at + (4 if truth else 5)
