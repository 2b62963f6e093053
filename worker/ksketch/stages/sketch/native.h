/* A cheaper call of a method without arguments. */
#ifndef KSKETCH_STAGES_SKETCH_NATIVE_H
#define KSKETCH_STAGES_SKETCH_NATIVE_H

#include <Python.h>

/* Python's own call costs more than a getter of confluent-kafka's Message does, so a C method is entered directly. */
static inline PyObject* call_method(PyObject* method, PyObject* instance) {
    if (Py_IS_TYPE(method, &PyMethodDescr_Type) && Py_IS_TYPE(instance, PyDescr_TYPE(method))) {
        PyMethodDef* definition = ((PyMethodDescrObject*)method)->d_method;
        if (definition->ml_flags == METH_NOARGS) return definition->ml_meth(instance, NULL);
    }
    return PyObject_CallOneArg(method, instance);
}

#endif
