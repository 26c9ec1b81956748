/* Draws standard normal numbers that depend only on a key and on their place in a matrix.
 * The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011, "Parallel random numbers: as easy as 1, 2, 3"),
 * followed by the transform of Box and Muller (1958, "A note on the generation of random normal deviates").
 * The logarithm, sine and cosine are power series, so that the compiler can vectorise the loop. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "vectors.h"

enum { RUN = 64, LANES = BYTES / sizeof(uint64_t) };

/* A vector of 32-bit words, each in the low half of a lane. The high halves are ignored. */
typedef uint64_t Words __attribute__((vector_size(BYTES), may_alias));

/* Multiplies 32-bit words into 64 bits. Compilers do not find the single instruction for this by themselves. */
static inline Words product(Words words, uint32_t factor)
{
#if BYTES == 64 && defined(__AVX512F__)
    return (Words)_mm512_mul_epu32((__m512i)words, _mm512_set1_epi32(factor));
#elif BYTES == 32 && defined(__AVX2__)
    return (Words)_mm256_mul_epu32((__m256i)words, _mm256_set1_epi32(factor));
#else
    return (words & UINT32_MAX) * factor;
#endif
}

/* Returns log x for x in (0, 1], from x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). */
static inline float logarithm(float x)
{
    int32_t bits;
    memcpy(&bits, &x, 4);
    int32_t exponent = (bits - 0x3f3504f3) >> 23; /* the bits of 1 / sqrt 2 */
    bits -= exponent * (1 << 23);
    memcpy(&x, &bits, 4);
    float s = (x - 1) / (x + 1), q = s * s;
    return exponent * 0.69314718f + 2 * s * (1 + q * (1.f / 3 + q * (1.f / 5 + q * (1.f / 7 + q * (1.f / 9)))));
}

static inline void box_muller(uint32_t for_radius, uint32_t for_angle, float *first, float *second)
{
    float radius = __builtin_sqrtf(-2 * logarithm(((int32_t)(for_radius >> 1) + 0.5f) * 0x1p-31f));
    /* The angle spans the right half plane, and a spare bit mirrors it to the left. */
    float a = (int32_t)for_angle * (3.14159265f * 0x1p-32f), q = a * a;
    float sine = a * (1 - q * (1.f / 6) * (1 - q * (1.f / 20) * (1 - q * (1.f / 42)
                   * (1 - q * (1.f / 72) * (1 - q * (1.f / 110))))));
    float cosine = 1 - q * 0.5f * (1 - q * (1.f / 12) * (1 - q * (1.f / 30)
                     * (1 - q * (1.f / 56) * (1 - q * (1.f / 90) * (1 - q * (1.f / 132))))));
    *first = radius * sine;
    *second = (for_radius & 1 ? radius : -radius) * cosine;
}

static void draw_run(uint64_t key, uint64_t row, uint64_t run, float *restrict out)
{
    const Words zero = {0};
    Words a[RUN / LANES], b[RUN / LANES], c[RUN / LANES], d[RUN / LANES];
    for (int lane = 0; lane < RUN; lane++) ((uint64_t *)a)[lane] = lane;
#pragma GCC unroll 2
    for (int i = 0; i < RUN / LANES; i++) {
        uint32_t low = key, high = key >> 32;
        b[i] = zero + run, c[i] = zero + row, d[i] = zero + (row >> 32);
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++, low += 0x9E3779B9, high += 0xBB67AE85) {
            const Words of_a = product(a[i], 0xD2511F53), of_c = product(c[i], 0xCD9E8D57);
            a[i] = (of_c >> 32) ^ b[i] ^ low, b[i] = of_c;
            c[i] = (of_a >> 32) ^ d[i] ^ high, d[i] = of_a;
        }
    }
    for (int lane = 0; lane < RUN; lane++) {
        box_muller(((uint64_t *)a)[lane], ((uint64_t *)b)[lane], out + lane, out + RUN + lane);
        box_muller(((uint64_t *)c)[lane], ((uint64_t *)d)[lane], out + 2 * RUN + lane, out + 3 * RUN + lane);
    }
}

/* Fills the (rows, columns) array `out` with the key's matrix, from its row `first` on. */
void normal(uint64_t key, ptrdiff_t first, ptrdiff_t rows, ptrdiff_t columns, ptrdiff_t threads, float *out)
{
#pragma omp parallel for num_threads(threads)
    for (ptrdiff_t row = 0; row < rows; row++)
        for (ptrdiff_t column = 0; column < columns; column += 4 * RUN) {
            float run[4 * RUN];
            draw_run(key, first + row, column / (4 * RUN), run);
            memcpy(out + row * columns + column, run, 4 * (columns - column < 4 * RUN ? columns - column : 4 * RUN));
        }
}
