/* Standard normal numbers that depend only on a key and their place in a matrix:
 * the counter-based generator Philox4x32-10, then Box and Muller's transform.
 * The logarithm, sine and cosine are series, so that the compiler can vectorise the loop. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { RUN = 64 };

/* For x in (0, 1]: x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). */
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
    for (uint32_t lane = 0; lane < RUN; lane++) {
        uint32_t a = lane, b = run, c = row, d = row >> 32, low = key, high = key >> 32;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++, low += 0x9E3779B9, high += 0xBB67AE85) {
            uint64_t of_a = (uint64_t)0xD2511F53 * a, of_c = (uint64_t)0xCD9E8D57 * c;
            a = (uint32_t)(of_c >> 32) ^ b ^ low, b = of_c;
            c = (uint32_t)(of_a >> 32) ^ d ^ high, d = of_a;
        }
        box_muller(a, b, out + lane, out + RUN + lane);
        box_muller(c, d, out + 2 * RUN + lane, out + 3 * RUN + lane);
    }
}

/* Fill out (rows, columns) with the matrix's rows from `first` on. */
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
