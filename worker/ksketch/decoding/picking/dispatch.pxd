cimport cython

from ksketch.decoding.picking.picker cimport Picker
from ksketch.decoding.transcoding.writer cimport JsonWriter
from ksketch.decoding.utf8 cimport Text

@cython.final
cdef class Dispatcher:
    cdef object decoder
    cdef Picker unframed
    cdef object learn
    cdef bint by_topic
    cdef dict framings
    cdef list last_framings
    cdef object last_place
    cdef Py_ssize_t room
    cdef Py_ssize_t turned_away
    cdef Picker picker
    cdef Py_ssize_t events
    cdef Py_ssize_t event
    cdef object records
    cdef Py_ssize_t index
    cdef JsonWriter writer

    cdef bytes json(self)
    cdef bint pick(self, Text at, Py_ssize_t size, object records, Py_ssize_t index) except -1
    cdef inline bint pick_with(self, Picker picker, Text at, Py_ssize_t size) except -1
    cdef int load(self, Py_ssize_t event) except -1

cdef bytes event_json(object event)
