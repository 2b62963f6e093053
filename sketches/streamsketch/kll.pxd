from libc.stdint cimport uint64_t

from streamsketch.native cimport Keys
from streamsketch.quantiles cimport Distribution, QuantileSketch
from streamsketch.sketch cimport Sketch

cdef struct Level:
    Py_ssize_t end
    Py_ssize_t capacity

ctypedef Level* Levels
