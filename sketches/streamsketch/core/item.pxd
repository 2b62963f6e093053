from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    ITEM_TEXT = 0  # UTF-8
    ITEM_INTEGER = 1  # int64, little-endian; an integral float is an integer
    ITEM_FLOAT = 2  # a finite double that is not integral
    ITEM_BOOLEAN = 3  # one byte, 0 or 1
    ITEM_BYTES = 4
    ITEM_PACKED = 5  # anything else, as packing.pack_canonical writes it

cdef struct Item:
    const unsigned char* data  # borrowed: valid only during the call it is passed to
    Py_ssize_t size
    int kind

ctypedef Item* ItemOut
ctypedef const Item* ItemRef

cdef object item_from_object(object value, Item* item, unsigned char* scratch8)
cdef bint item_from_double(double value, Item* item, unsigned char* scratch8) noexcept
cdef object item_to_object(const Item* item)
cdef int check_item(const Item* item) except -1
cdef void murmur3(const unsigned char* data, Py_ssize_t size, uint32_t seed, uint64_t* out2) noexcept nogil


cdef inline void hash_item(const Item* item, uint32_t seed, uint64_t* out2) noexcept nogil:
    # The kinds that DataSketches knows hash as they do there. Ours get seeds of their own, so True is not "\x01".
    if item.kind == ITEM_BOOLEAN or item.kind == ITEM_PACKED:
        seed += item.kind
    murmur3(item.data, item.size, seed, out2)
