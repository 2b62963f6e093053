from libc.stdint cimport uint64_t

from streamsketch.core.native cimport Keys
from streamsketch.quantiles.base cimport Distribution, QuantileSketch
from streamsketch.core.sketch cimport Sketch

cdef struct Level:
    Py_ssize_t end
    Py_ssize_t capacity

ctypedef Level* Levels
