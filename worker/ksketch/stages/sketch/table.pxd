cimport cython
from libc.stdint cimport int64_t, uint64_t

from ksketch.decoding.expressions.program cimport Program
from ksketch.decoding.row cimport Row
from streamsketch.core.item cimport Item
from streamsketch.core.sketch cimport Sketch

cdef struct Feed:
    int takes
    Py_ssize_t slot
    Py_ssize_t weight_slot
    bint ranked  # the weight is any number, by which records are chosen
    Py_ssize_t longest_item
    Py_ssize_t condition_slot
    void* waiting  # kept alive by the table's list of them

cdef struct Counter:
    void* sketch
    int64_t missing
    int64_t invalid

cdef struct Bucket:
    uint64_t hash
    void* cell
    Counter* counters  # the cell's, so that the two are loaded from memory at once

@cython.final
cdef class Origin:
    cdef bytes opening
    cdef int64_t offset
    cdef uint64_t identity
    cdef const unsigned char* text
    cdef Py_ssize_t text_size
    cdef bint one_line
    cdef object event

@cython.final
cdef class OpenCell:
    cdef Counter* counters
    cdef Item* key  # with its bytes, in one block with the counters, which are read next
    cdef Py_ssize_t fields
    cdef int64_t count
    cdef readonly int64_t pane
    cdef Py_ssize_t key_size
    cdef readonly list sketches
    cdef readonly bytes group

    cdef int begin(self, int64_t pane, Item* key, Py_ssize_t fields, bytes group, list sketches) except -1
    cdef inline bint has_key(self, int64_t pane, Item* key, Py_ssize_t fields) noexcept

@cython.final
cdef class Table:
    cdef readonly list cells
    cdef Row row
    cdef Bucket* buckets
    cdef uint64_t mask
    cdef Feed* feeds
    cdef Py_ssize_t feed_count
    cdef Py_ssize_t* group_slots
    cdef Py_ssize_t group_count
    cdef Item* key
    cdef Py_ssize_t longest_item
    cdef int64_t pane_start
    cdef int64_t pane_end
    cdef int64_t pane_size
    cdef object window
    cdef Program program
    cdef bint computes
    cdef Py_ssize_t filter_slot
    cdef Py_ssize_t* computed_slots
    cdef Py_ssize_t computed_count
    cdef list names
    cdef list metrics
    cdef list sampled_fields
    cdef list templates
    cdef list waiting
    cdef list group_labels
    cdef dict carried
    cdef public object ceilings

    cdef int add(self, int64_t moment, Origin origin) except -1
    cdef int flush(self) except -1
    cdef int accepts(self) except -1
    cdef inline int find(self, int64_t moment, void** found) except -1
    cdef void* open(self, uint64_t hash, Py_ssize_t fields) except *
    cdef bytes group_json(self)
    cdef int resize(self, uint64_t size) except -1
    cdef inline int feed(self, Py_ssize_t index, Counter* counter, Origin origin) except -1
    cdef int feed_elements(self, Py_ssize_t index, Counter* counter, Origin origin) except -1
    cdef bytes sample(self, Py_ssize_t index, Origin origin)
