"""The C functions that an exported step may call, by name."""

_PRODUCT_WITH_INTEGERS = """
/* out += in * matrix, where row i of the matrix holds multiples of units[i * stride]. */
static void add_product_BITS(const float *in, long rows, const int_leastBITS_t *matrix, long columns, float *out,
                             const float *units, long stride)
{
    for (long i = 0; i < rows; i++) {
        const float x = in[i] * units[i * stride];
        for (long j = 0; j < columns; j++) out[j] += x * matrix[i * columns + j];
    }
}"""

HELPERS = {
    "add_product": """
/* out += in * matrix, for a matrix that is stored row by row. It takes 16, 4 or 1 columns at a time, since a
 * compiler keeps named sums in registers, and in vectors where it has them. */
static void add_product(const float *in, long rows, const float *matrix, long columns, float *out)
{
    long j = 0;
    for (; j + 16 <= columns; j += 16, out += 16) {
        float a0 = out[0], a1 = out[1], a2 = out[2], a3 = out[3], b0 = out[4], b1 = out[5], b2 = out[6], b3 = out[7];
        float c0 = out[8], c1 = out[9], c2 = out[10], c3 = out[11];
        float d0 = out[12], d1 = out[13], d2 = out[14], d3 = out[15];
        for (long i = 0; i < rows; i++) {
            const float x = in[i], *m = matrix + i * columns + j;
            a0 += x * m[0], a1 += x * m[1], a2 += x * m[2], a3 += x * m[3];
            b0 += x * m[4], b1 += x * m[5], b2 += x * m[6], b3 += x * m[7];
            c0 += x * m[8], c1 += x * m[9], c2 += x * m[10], c3 += x * m[11];
            d0 += x * m[12], d1 += x * m[13], d2 += x * m[14], d3 += x * m[15];
        }
        out[0] = a0, out[1] = a1, out[2] = a2, out[3] = a3, out[4] = b0, out[5] = b1, out[6] = b2, out[7] = b3;
        out[8] = c0, out[9] = c1, out[10] = c2, out[11] = c3, out[12] = d0, out[13] = d1, out[14] = d2, out[15] = d3;
    }
    for (; j + 4 <= columns; j += 4, out += 4) {
        float a0 = out[0], a1 = out[1], a2 = out[2], a3 = out[3];
        for (long i = 0; i < rows; i++) {
            const float x = in[i], *m = matrix + i * columns + j;
            a0 += x * m[0], a1 += x * m[1], a2 += x * m[2], a3 += x * m[3];
        }
        out[0] = a0, out[1] = a1, out[2] = a2, out[3] = a3;
    }
    for (; j < columns; j++, out++) {
        float sum = *out;
        for (long i = 0; i < rows; i++) sum += in[i] * matrix[i * columns + j];
        *out = sum;
    }
}""",
    **{f"add_product_{bits}": _PRODUCT_WITH_INTEGERS.replace("BITS", str(bits)) for bits in (8, 16)},
    "is_within": """
/* Whether |value| <= bound, which NaN is not. It compares bits, since -ffast-math assumes that there is no NaN. */
static int is_within(float value, float bound)
{
    int32_t value_bits, bound_bits;
    memcpy(&value_bits, &value, sizeof value_bits);
    memcpy(&bound_bits, &bound, sizeof bound_bits);
    return (value_bits & 0x7FFFFFFF) <= bound_bits;
}""",
    "at_least": """
static float at_least(float value, float low)
{
    return value < low ? low : value;
}""",
    "at_most": """
static float at_most(float value, float high)
{
    return value > high ? high : value;
}""",
}
