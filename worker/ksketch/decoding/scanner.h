/* Skips through the ordinary bytes of JSON text, many at a time. */
#ifndef KSKETCH_DECODING_SCANNER_H
#define KSKETCH_DECODING_SCANNER_H

#include <string.h>

#include "streamsketch/core/native.h"

#define BLOCK 32

/* A special byte is a quote, a backslash, a control character or one that is not ASCII.

`ordinary_run` counts the bytes from `at` up to the first special one, or up to the end of the BLOCK that `at` is in. */
#ifdef __SSE2__
#include <emmintrin.h>

static inline uint64_t special_bits(const unsigned char* at) {
    __m128i bytes = _mm_loadu_si128((const __m128i*)at);
    __m128i special = _mm_or_si128(
        _mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8('"')), _mm_cmpeq_epi8(bytes, _mm_set1_epi8(0x5C))),
        _mm_cmplt_epi8(bytes, _mm_set1_epi8(' '))); /* signed, so this also finds 0x80 and above */
    return (uint32_t)_mm_movemask_epi8(special);
}

static inline Py_ssize_t ordinary_run(const unsigned char* block, const unsigned char* at) {
    uint64_t bits = special_bits(block) | special_bits(block + 16) << 16 | (uint64_t)1 << BLOCK;
    return (uint32_t)trailing_zeros(bits >> (at - block));
}
#else
static inline Py_ssize_t ordinary_run(const unsigned char* block, const unsigned char* at) {
    const uint64_t ones = 0x0101010101010101;
    Py_ssize_t run = 0, left = block + BLOCK - at;
    for (; run + 8 <= left; run += 8) {
        uint64_t word;
        memcpy(&word, at + run, 8);
        /* The top bit is set in the first special byte, and in none before it. */
        word = ((word ^ ones * '"') - ones | (word ^ ones * 0x5C) - ones | word - ones * ' ' | word) & ones * 0x80;
        if (word) return run + (trailing_zeros(word) >> 3);
    }
    while (run < left && at[run] != '"' && at[run] != 0x5C && at[run] >= ' ' && at[run] < 0x80) run++;
    return run;
}
#endif

#endif
