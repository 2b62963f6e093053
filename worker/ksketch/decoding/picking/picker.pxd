cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.list cimport PyList_GET_ITEM, PyList_GET_SIZE
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp

from ksketch.decoding.picking.conversions cimport Conversion
from ksketch.decoding.picking.source cimport Source
from ksketch.decoding.row cimport Row, Value, put_integer
from ksketch.decoding.utf8 cimport Text, is_utf8, last_word
from streamsketch.core.item cimport ITEM_BYTES, ITEM_TEXT, Item, item_from_double

@cython.final
cdef class Step:
    cdef int kind
    cdef Py_ssize_t slot
    cdef Py_ssize_t number
    cdef Conversion conversion
    cdef public list inner
    cdef public dict far
    cdef public list indices
    cdef public list defaults
    cdef public list labels
    cdef public Step guard
    cdef list keys
    cdef list targets
    cdef unsigned char first_keys[64]  # by a key's size: where in `keys` to start, from 1, or 0 if none has it
    cdef uint64_t visit

cdef class Picker:
    cdef Row row
    cdef Step plan
    cdef Py_ssize_t depth
    cdef public object transcoder
    cdef object records  # the value is that of `records[index]`; only a dispatcher's `unframed` is told
    cdef Py_ssize_t index
    cdef Source whole
    cdef Source bytes_left
    cdef Source* source
    cdef uint64_t visit
    cdef Py_ssize_t values_left
    cdef Py_ssize_t array_length

    cdef Py_ssize_t pick(self, Text at, Py_ssize_t size) except -1
    cdef int load(self, Py_ssize_t event) except -1
    cdef Source* bytes_of(self, Py_ssize_t event) noexcept
    cdef bytes alone(self, bytes payload, Py_ssize_t event)
    cdef void begin(self, Text at, Py_ssize_t size) noexcept
    cdef bint finish(self) noexcept
    cdef bint read_array(self, Step step, Py_ssize_t depth) except -1
    cdef bint read_items(self, Step step, Py_ssize_t position, Step target, Py_ssize_t depth) except -1


cdef inline bint first_visit(Step step, uint64_t visit) noexcept:
    """A second one, within a record, means a repeated or an ambiguous key."""
    if step.visit == visit:
        return False
    step.visit = visit
    return True


cdef inline Step step_at(list steps, Py_ssize_t index):
    """With no check, of the index or of the type."""
    return <Step>PyList_GET_ITEM(steps, index)


cdef inline Step follow(Step step, Text key, Py_ssize_t size, Step otherwise):
    cdef Py_ssize_t index
    cdef Text known
    if step.first_keys[size & 63]:
        for index in range(step.first_keys[size & 63] - 1, PyList_GET_SIZE(step.keys)):
            if PyBytes_GET_SIZE(<object>PyList_GET_ITEM(step.keys, index)) == size:
                known = <Text>PyBytes_AS_STRING(<object>PyList_GET_ITEM(step.keys, index))
                if not size or (last_word(known, size) == last_word(key, size) and same_start(known, key, size - 8)):
                    return step_at(step.targets, index)
    return otherwise


cdef inline bint same_start(Text left, Text right, Py_ssize_t size) noexcept:
    if size <= 0:
        return True
    return last_word(left, 8) == last_word(right, 8) if size <= 8 else memcmp(left, right, size) == 0


cdef inline bint put_signed(Picker picker, Step step, int64_t number) except -1:
    put_integer(picker.row.values + step.slot, number)
    return step.conversion is None or step.conversion.apply(picker.row, step.slot)


cdef inline bint put_unsigned(Picker picker, Step step, uint64_t number) except -1:
    if not number >> 63:
        return put_signed(picker, step, number)
    picker.row.put(step.slot, number)
    return True


cdef inline bint put_double(Picker picker, Step step, double number) except -1:
    cdef Value* value = picker.row.values + step.slot
    if not item_from_double(number, &value.item, value.scratch):
        picker.row.put(step.slot, number)
    return True


cdef inline bint put_text(Picker picker, Step step, Text at, Py_ssize_t size) except -1:
    """Of valid UTF-8."""
    picker.row.values[step.slot].item = Item(at, size, ITEM_TEXT)
    return step.conversion is None or step.conversion.apply(picker.row, step.slot)


cdef inline bint put_bytes(Picker picker, Step step, Text at, Py_ssize_t size) except -1:
    if step.conversion is not None:
        picker.row.values[step.slot].item = Item(at, size, ITEM_BYTES)
        return step.conversion.apply(picker.row, step.slot)
    if is_utf8(at, size):
        return put_text(picker, step, at, size)
    picker.row.put(step.slot, at[:size])
    return True
