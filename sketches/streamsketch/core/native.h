/* What Cython cannot say: compilers' bit instructions, and constants that C can fold. */
#ifndef STREAMSKETCH_CORE_NATIVE_H
#define STREAMSKETCH_CORE_NATIVE_H

#include <Python.h>
#include <stdint.h>

#ifdef _MSC_VER
#include <intrin.h>
static int leading_zeros(uint64_t x) { unsigned long i; _BitScanReverse64(&i, x); return 63 - i; }
static int trailing_zeros(uint64_t x) { unsigned long i; _BitScanForward64(&i, x); return i; }
#else
#define leading_zeros __builtin_clzll
#define trailing_zeros __builtin_ctzll
#endif
#define MAX_COUNT ((uint64_t)1 << 62)
#define MAX_VARINT 10
/* The weights of numbers. The square of any total of them is still a normal double. */
#define MIN_WEIGHT 1e-100
#define MAX_WEIGHT 1e100
#define basic_size(instance) (Py_TYPE(instance)->tp_basicsize)

#endif
