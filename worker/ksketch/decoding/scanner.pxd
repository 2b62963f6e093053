cimport cython
from libc.stdint cimport uint64_t

from ksketch.decoding.row cimport Row, Value
from ksketch.decoding.utf8 cimport Text

cdef extern from "ksketch/decoding/scanner.h":
    const Py_ssize_t BLOCK
    Py_ssize_t ordinary_run(Text block, Text at) noexcept nogil

cdef struct Node:
    Py_ssize_t slot
    Py_ssize_t first_edge
    Py_ssize_t last_edge
    uint64_t key_sizes
    uint64_t visit
    bint indexed  # whether an edge from here is an index
    bint shape_only
    bint no_floats

cdef struct Edge:
    Text key
    Py_ssize_t size  # AN_INDEX if the edge is not a key
    Py_ssize_t index
    Node* target

cdef enum:
    AN_INDEX = -1
    UNESCAPED_ROOM = 65536
    GUESSES = 256
    NEVER_MATCHES = 1  # as a word whose mask is 0

cdef struct Guess:
    # A key with its quotes and colon, if that is at most 24 bytes, and where it leads from `node`.
    uint64_t words[3]
    uint64_t masks[3]
    Py_ssize_t size
    Node* node
    Node* target

@cython.final
cdef class Scanner:
    cdef Row row
    cdef Node* nodes
    cdef Edge* edges
    cdef list keys
    cdef Guess guesses[GUESSES]
    cdef size_t keys_read
    cdef uint64_t visit
    cdef Text end
    cdef Text last_block  # NULL if the text is shorter than a block
    cdef bint escaped
    cdef bint one_line
    cdef Py_ssize_t array_length
    cdef Py_ssize_t unescaped_size
    cdef unsigned char* unescaped

    cdef bint scan(self, Text at, Py_ssize_t size) noexcept
    cdef inline void begin(self, Text at, Py_ssize_t size) noexcept
    cdef inline Text scan_object(self, Text at) noexcept
    cdef Text read_object(self, Text at, Node* node, Py_ssize_t depth) noexcept
    cdef bint read_key(self, Text at, Node* node, Guess* guess) noexcept
    cdef Text skip_array(self, Text at, Py_ssize_t depth) noexcept
    cdef Text read_array(self, Text at, Node* node, Py_ssize_t depth) noexcept
    cdef bint note_shape(self, Text at, Node* node) noexcept
    cdef bint unescape(self, Value* value) noexcept
    cdef inline Text read_value(self, Text at, Node* node, Py_ssize_t depth) noexcept
    cdef Text read_nested(self, Text at, Node* node, Py_ssize_t depth) noexcept
    cdef inline Text skip_string(self, Text at) noexcept
    cdef inline Text skip_space(self, Text at) noexcept
