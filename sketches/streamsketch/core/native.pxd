# What the compiled modules share and must inline: C types, bit tricks, randomness, memory and varints.
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Realloc
from libc.float cimport DBL_MAX
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

ctypedef unsigned char* Bytes
ctypedef const unsigned char* ConstBytes
ctypedef uint32_t* Words
ctypedef uint64_t* Keys
ctypedef double* Doubles

cdef struct Reader:
    const unsigned char* at
    const unsigned char* end

ctypedef Reader* ReaderRef

cdef extern from "streamsketch/core/native.h":
    Py_ssize_t basic_size(object instance) noexcept
    int leading_zeros(uint64_t nonzero) noexcept nogil
    int trailing_zeros(uint64_t nonzero) noexcept nogil
    const uint64_t MAX_COUNT
    const Py_ssize_t MAX_VARINT
    const double MIN_WEIGHT
    const double MAX_WEIGHT


cdef inline uint64_t bit(int position) noexcept nogil:
    return 1ULL << position


cdef inline uint64_t load64(const void* source) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, source, 8)
    return word


cdef inline double load_double(const void* source) noexcept nogil:
    cdef double value
    memcpy(&value, source, 8)
    return value


cdef inline float load_float(const void* source) noexcept nogil:
    cdef float value
    memcpy(&value, source, 4)
    return value


cdef inline int32_t load_int32(const void* source) noexcept nogil:
    cdef int32_t value
    memcpy(&value, source, 4)
    return value


# A key is an integer that sorts as its double does. Integers compare and move faster, without branches.
cdef inline uint64_t to_key(double value) noexcept nogil:
    value += 0.0  # turns -0.0 into 0.0
    cdef uint64_t bits = load64(&value)
    return bits ^ ((0 - (bits >> 63)) | bit(63))


cdef inline double from_key(uint64_t key) noexcept nogil:
    key ^= ((key >> 63) - 1) | bit(63)
    return load_double(&key)


cdef inline Py_ssize_t count_below(const uint64_t* ascending, Py_ssize_t size, uint64_t limit) noexcept nogil:
    cdef Py_ssize_t low = 0, half
    while size > 1:
        half = size >> 1
        low += half if ascending[low + half - 1] < limit else 0
        size -= half
    return low + (size == 1 and ascending[low] < limit)


cdef inline double saturating_sum(double a, double b) noexcept nogil:
    return min(a + b, DBL_MAX)


cdef inline double usable_weight(double weight) noexcept nogil:
    """A compiled caller's weight is never refused, so that no record can stop it."""
    return min(max(weight, MIN_WEIGHT), MAX_WEIGHT)


cdef inline bint possible_weight(double total, uint64_t count) noexcept nogil:
    """Whether `count` values can weigh `total`, with room for rounding."""
    return 0.5 * MIN_WEIGHT * count <= total <= 2 * MAX_WEIGHT * count


# SplitMix64 (Steele, Lea and Flood, 2014): eight bytes of state to a sketch.
cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline uint64_t random_bits(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    return scramble(state[0])


cdef inline double to_unit(uint64_t bits) noexcept nogil:
    """Uniform in (0, 1]."""
    return <long long>((bits >> 11) + 1) * (1.0 / 9007199254740992.0)


cdef inline double random_unit(uint64_t* state) noexcept nogil:
    return to_unit(random_bits(state))


cdef inline uint64_t random_below(uint64_t* state, uint64_t limit) noexcept nogil:
    cdef uint64_t mask = ~0ULL >> leading_zeros((limit - 1) | 1)
    cdef uint64_t drawn = random_bits(state) & mask
    while drawn >= limit:
        drawn = random_bits(state) & mask
    return drawn


cdef inline void* resized(void* block, Py_ssize_t size) except NULL:
    block = PyMem_Realloc(block, size)
    if block == NULL:
        raise MemoryError()
    return block


cdef inline void* zeroed(Py_ssize_t size) except NULL:
    return memset(resized(NULL, size), 0, size)


cdef inline int require(bint condition, const char* complaint) except -1:
    if not condition:
        raise ValueError(complaint.decode("ascii"))
    return 0


cdef inline Bytes put_varint(Bytes out, uint64_t value) noexcept nogil:
    while value >= 128:
        out[0] = <unsigned char>(value | 128)
        out += 1
        value >>= 7
    out[0] = <unsigned char>value
    return out + 1


cdef inline Reader reader_of(bytes blob) noexcept:
    cdef Reader reader
    reader.at = blob
    reader.end = reader.at + len(blob)
    return reader


cdef inline ConstBytes take_bytes(Reader* reader, uint64_t size) except NULL:
    require(size <= <uint64_t>(reader.end - reader.at), "an array ends early")
    reader.at += size
    return reader.at - size


cdef inline uint64_t take_varint(Reader* reader) except? 0xFFFFFFFFFFFFFFFFULL:
    cdef uint64_t value = 0
    cdef int shift = 0
    cdef const unsigned char* at = reader.at
    while at < reader.end and shift < 64:
        value |= <uint64_t>(at[0] & 127) << shift
        at += 1
        if at[-1] < 128:
            reader.at = at
            return value
        shift += 7
    return require(False, "a number is cut short")


cdef inline uint64_t zigzag(int64_t value) noexcept nogil:
    return (<uint64_t>value << 1) ^ <uint64_t>(value >> 63)


cdef inline int64_t unzigzag(uint64_t code) noexcept nogil:
    return <int64_t>((code >> 1) ^ (0 - (code & 1)))


cdef inline bytes new_blob(Py_ssize_t room):
    """Uninitialised bytes, to be written through blob_start and then cut by blob_until."""
    return PyBytes_FromStringAndSize(NULL, room + 1)


cdef inline Bytes blob_start(bytes blob) noexcept:
    return <Bytes>PyBytes_AS_STRING(blob)


cdef inline bytes blob_until(bytes blob, Bytes end):
    return PyBytes_FromStringAndSize(PyBytes_AS_STRING(blob), end - blob_start(blob))
