/* zlib's CRC-32. Python's zlib.crc32 is slower, and for a large sample it lets go of the interpreter's lock. */
#ifndef STREAMSKETCH_CORE_CRC32_H
#define STREAMSKETCH_CORE_CRC32_H

#include <stdint.h>
#include <string.h>

/* [n][byte]: the remainder of that byte with n zeros after it. */
static uint32_t crc_tables[8][256];

static inline void fill_crc_tables(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int zeros = 0; zeros < 8; zeros++) {
            for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320 : 0);
            crc_tables[zeros][byte] = crc;
        }
    }
}

static uint32_t crc_by_tables(uint32_t crc, const unsigned char *at, size_t size) {
    for (; size >= 8; at += 8, size -= 8) {
        uint64_t word;
        memcpy(&word, at, 8);
        word ^= crc;
        crc = 0;
        for (int byte = 0; byte < 8; byte++) crc ^= crc_tables[7 - byte][(word >> 8 * byte) & 255];
    }
    for (; size; at++, size--) crc = (crc >> 8) ^ crc_tables[0][(crc ^ *at) & 255];
    return crc;
}

#if defined(__x86_64__) && defined(__GNUC__)
#include <wmmintrin.h>
#define CRC_CAN_FOLD

/* A block that leaves the same remainder as this one, when it stands further on by the distance that `by` is for. */
__attribute__((target("pclmul"))) static inline __m128i crc_moved(__m128i block, __m128i by) {
    return _mm_clmulepi64_si128(block, by, 0x00) ^ _mm_clmulepi64_si128(block, by, 0x11);
}

/* For 64 bytes or more. Gopal and others, "Fast CRC Computation for Generic Polynomials Using PCLMULQDQ Instruction",
   2009. To move a block by d bits, its halves are multiplied by x**(d + 32) and x**(d - 32), modulo the polynomial. */
__attribute__((target("pclmul"))) static uint32_t crc_by_folding(uint32_t crc, const unsigned char *at, size_t size) {
    const __m128i by_four = _mm_set_epi64x(0x1C6E41596, 0x154442BD4), by_one = _mm_set_epi64x(0x0CCAA009E, 0x1751997D0);
    const __m128i *blocks = (const __m128i *)at;
    size_t count = size / 16, next = 4;
    __m128i lanes[4];
    for (int lane = 0; lane < 4; lane++) lanes[lane] = _mm_loadu_si128(blocks + lane);
    lanes[0] ^= _mm_cvtsi32_si128((int)crc);
    for (; next + 4 <= count; next += 4)
        for (int lane = 0; lane < 4; lane++)
            lanes[lane] = crc_moved(lanes[lane], by_four) ^ _mm_loadu_si128(blocks + next + lane);
    __m128i last = lanes[0];
    for (int lane = 1; lane < 4; lane++) last = crc_moved(last, by_one) ^ lanes[lane];
    for (; next < count; next++) last = crc_moved(last, by_one) ^ _mm_loadu_si128(blocks + next);
    return crc_by_tables(crc_by_tables(0, (const unsigned char *)&last, 16), at + 16 * count, size % 16);
}
#endif

static inline uint32_t crc32_of(const unsigned char *at, size_t size) {
#ifdef CRC_CAN_FOLD
    if (size >= 64 && __builtin_cpu_supports("pclmul")) return ~crc_by_folding(0xFFFFFFFF, at, size);
#endif
    return ~crc_by_tables(0xFFFFFFFF, at, size);
}

#endif
