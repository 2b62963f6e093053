/* Skips through JSON text 16 bytes at a time, where the processor can. */
#ifndef KSKETCH_DECODING_SCANNER_H
#define KSKETCH_DECODING_SCANNER_H

/* Of 16 bytes, how many come before a quote, a backslash, a control character or one that is not ASCII. */
#ifdef __SSE2__
#include <emmintrin.h>
static inline int ordinary_run(const unsigned char* at) {
    __m128i bytes = _mm_loadu_si128((const __m128i*)at);
    __m128i special = _mm_or_si128(
        _mm_or_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8('"')), _mm_cmpeq_epi8(bytes, _mm_set1_epi8(0x5C))),
        _mm_cmplt_epi8(bytes, _mm_set1_epi8(' '))); /* signed, so this also finds 0x80 and above */
    return __builtin_ctz(_mm_movemask_epi8(special) | 1 << 16);
}
#else
#define ordinary_run(at) 0
#endif

#endif
