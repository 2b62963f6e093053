cdef extern from "ksketch/stages/sketch/native.h":
    object call "call_method"(object method, object instance)
