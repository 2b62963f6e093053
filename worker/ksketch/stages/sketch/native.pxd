cdef extern from "Python.h":
    # Cython's own calls first test for several kinds of callable, which costs more than these methods do.
    object call "PyObject_CallOneArg"(object function, object argument)
