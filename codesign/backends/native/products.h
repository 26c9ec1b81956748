/* The products: dense, sparse and outer ones. instructions.h includes this for each precision. */

/* Lists the places among `count` rows of those that are not zero throughout, and returns how many there are. */
INLINE Index TYPED(nonzero)(char *rows, const uint32_t *numbers, Index count, uint32_t *places)
{
    Index found = 0;
    for (Index i = 0; i < count; i++) places[found] = i, found += !is_zero(ROW(numbers[i]));
    return found;
}

/* Computes `height` results of one group, from result i on. `height` is a constant, so the sums stay in registers.
 * It reads `depth` inputs: those at the given places, or else the first. */
INLINE void TYPED(dense_block)(const Instruction *at, char *rows, const REAL *matrix, Index group, Index i, int height,
    const uint32_t *places, Index depth)
{
    const uint32_t *inputs = at->a + group * at->depth;
    const REAL *lines[HEIGHT];
    Index results[HEIGHT];
    Slot sums[HEIGHT];
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) {
        const Index line = i + r < at->count ? i + r : at->count - 1;
        lines[r] = matrix + line * at->row_stride;
        results[r] = group * at->count + line;
        EACH_VECTOR sums[r][v] = at->b ? ROW(at->b[results[r]])[v] : (Vector){0};
    }
#pragma GCC unroll 2
    for (Index k = 0; k < depth; k++) {
        const Index place = places ? places[k] : k, column = place * at->column_stride;
#pragma GCC unroll 8
        for (int r = 0; r < height; r++) EACH_VECTOR sums[r][v] += lines[r][column] * ROW(inputs[place])[v];
    }
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) {
        Vector *result = ROW(at->out[results[r]]);
        EACH_VECTOR result[v] = sums[r][v];
    }
}

INLINE void TYPED(dense_group)(
    const Instruction *at, char *rows, const REAL *matrix, Index group, const uint32_t *places, Index depth)
{
    Index i = 0;
    for (; at->count - i > 4; i += HEIGHT) TYPED(dense_block)(at, rows, matrix, group, i, HEIGHT, places, depth);
    if (at->count - i > 2) TYPED(dense_block)(at, rows, matrix, group, i, 4, places, depth);
    else if (i < at->count) TYPED(dense_block)(at, rows, matrix, group, i, 2, places, depth);
}

/* Computes the results one by one from so few inputs that those stay in registers. `depth` is a constant. */
INLINE void TYPED(dense_shallow)(const Instruction *at, char *rows, const REAL *matrix, int depth)
{
    const uint32_t *starts = at->b, *out = at->out;
    const Index count = at->count, row_stride = at->row_stride, column_stride = at->column_stride;
    Slot inputs[SHALLOW];
#pragma GCC unroll 8
    for (int k = 0; k < depth; k++) EACH_VECTOR inputs[k][v] = ROW(at->a[k])[v];
    for (Index i = 0; i < count; i++, matrix += row_stride) EACH_VECTOR {
        Vector sum = starts ? ROW(starts[i])[v] : (Vector){0};
#pragma GCC unroll 8
        for (int k = 0; k < depth; k++) sum += matrix[k * column_stride] * inputs[k][v];
        ROW(out[i])[v] = sum;
    }
}

/* Computes out = b + matrix @ a for each group. */
APART void TYPED(dense)(const Instruction *at, char *rows, const REAL *matrix)
{
#define IF_DEPTH(inputs) if (at->depth == inputs) TYPED(dense_shallow)(at, rows, matrix, inputs); else
    if (at->groups == 1 && at->depth && at->depth <= SHALLOW) {
        IF_DEPTH(1) IF_DEPTH(2) IF_DEPTH(3) IF_DEPTH(4) IF_DEPTH(5) IF_DEPTH(6) IF_DEPTH(7) IF_DEPTH(8) {}
        return;
    }
    uint32_t places[MOST_SKIPPING];
    const int looks = at->skips_zeros && at->depth <= MOST_SKIPPING && at->count > HEIGHT;
    const Index found = looks ? TYPED(nonzero)(rows, at->a, at->depth, places) : at->depth;
    if (5 * found < 4 * at->depth) /* going by a list makes each input a quarter dearer */
        TYPED(dense_group)(at, rows, matrix, 0, places, found);
    else
        for (Index group = 0; group < at->groups; group++) TYPED(dense_group)(at, rows, matrix, group, NULL, at->depth);
}

/* Multiplies by a CSR matrix. Its entries may refer to earlier results, so it does triangular solves too. */
APART void TYPED(sparse)(const Instruction *at, char *rows, const REAL *values)
{
    const uint32_t *inputs = at->a, *starts = at->indices, *out = at->out;
    for (Index i = 0, k = 0, count = at->count; i < count; i++) {
        const Index end = starts[i + 1];
        Vector *result = ROW(out[i]);
        Slot sum = {0};
        if (end - k > 8) {
            Slot second = {0}, third = {0}, fourth = {0};
            for (; k + 4 < end; k += 4) EACH_VECTOR {
                sum[v] += values[k] * ROW(inputs[k])[v];
                second[v] += values[k + 1] * ROW(inputs[k + 1])[v];
                third[v] += values[k + 2] * ROW(inputs[k + 2])[v];
                fourth[v] += values[k + 3] * ROW(inputs[k + 3])[v];
            }
            EACH_VECTOR sum[v] = (sum[v] + second[v]) + (third[v] + fourth[v]);
        }
        for (; k < end; k++) EACH_VECTOR sum[v] += values[k] * ROW(inputs[k])[v];
        EACH_VECTOR result[v] = sum[v];
    }
}

/* The same where each two results read the same inputs, as the parts of a complex one do. Fetching those is what takes
 * the time, so each is fetched once for both, and for both halves of a row of doubles. */
APART void TYPED(sparse_in_pairs)(const Instruction *at, char *rows, const REAL *values)
{
    enum { WIDTH = TILE / LANES };
    for (Index i = 0; i < at->count; i += 2) {
        const Index start = at->indices[i], length = at->indices[i + 1] - start;
        const uint32_t *inputs = at->a + start;
        const REAL *upper = values + start, *lower = upper + length;
        Vector first[WIDTH] = {0}, second[WIDTH] = {0};
        for (Index k = 0; k < length; k++)
#pragma GCC unroll 4
            for (int v = 0; v < WIDTH; v++) {
                const Vector input = ROW(inputs[k])[v];
                first[v] += upper[k] * input, second[v] += lower[k] * input;
            }
#pragma GCC unroll 4
        for (int v = 0; v < WIDTH; v++) ROW(at->out[i])[v] = first[v], ROW(at->out[i + 1])[v] = second[v];
    }
}

/* Adds to `height` rows of sums, two vectors wide, at the given places. `right` has those vectors for each lane. */
INLINE void TYPED(outer_block)(REAL *sums, Index stride, char *rows, const uint32_t *left, const uint32_t *places,
    Vector (*right)[2], Index lanes, int height)
{
    const REAL *factors[HEIGHT];
    Vector totals[HEIGHT][2];
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) {
        const Loose *line = (const Loose *)(sums + places[r] * stride);
        factors[r] = (const REAL *)ROW(left[places[r]]), totals[r][0] = line[0], totals[r][1] = line[1];
    }
#pragma GCC unroll 4
    for (Index lane = 0; lane < lanes; lane++)
#pragma GCC unroll 8
        for (int r = 0; r < height; r++)
            totals[r][0] += factors[r][lane] * right[lane][0], totals[r][1] += factors[r][lane] * right[lane][1];
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) {
        Loose *line = (Loose *)(sums + places[r] * stride);
        line[0] = totals[r][0], line[1] = totals[r][1];
    }
}

/* Adds left[i] * b[j] to sums[i][j] for the i at `count` places, over the first `lanes` rollouts. */
INLINE void TYPED(outer_rows)(const Instruction *at, char *rows, REAL *sums, const uint32_t *left, const uint32_t *b,
    const uint32_t *places, Index count, Index lanes)
{
    for (Index column = 0, depth = at->depth; column < depth; column += 2 * LANES) {
        Vector right[ABREAST * LANES][2];
        for (int side = 0; side < 2; side++)
            for (int v = 0; v < ABREAST; v++) {
                const Index j = column + side * LANES;
                Vector block[LANES];
#pragma GCC unroll 16
                for (int i = 0; i < LANES; i++) block[i] = ROW(b[j + i < depth ? j + i : depth - 1])[v];
                TYPED(transpose)(block);
#pragma GCC unroll 16
                for (int lane = 0; lane < LANES; lane++) right[v * LANES + lane][side] = block[lane];
            }
        Index i = 0;
#define OUTER_BLOCKS(height) \
    for (; count - i >= height; i += height) \
        TYPED(outer_block)(sums + column, at->row_stride, rows, left, places + i, right, lanes, height);
        OUTER_BLOCKS(HEIGHT) OUTER_BLOCKS(4) OUTER_BLOCKS(2) OUTER_BLOCKS(1)
    }
}

/* Adds the outer product of a and b to the sums, for all groups. Rows of sums are padded. */
APART void TYPED(outer)(const Instruction *at, char *rows, REAL *sums, Index lanes)
{
    uint32_t places[MOST_SKIPPING];
    for (Index group = 0; group < at->groups; group++)
        for (Index first = 0; first < at->count; first += MOST_SKIPPING) {
            const uint32_t *left = at->a + group * at->count + first;
            Index count = at->count - first < MOST_SKIPPING ? at->count - first : MOST_SKIPPING;
            if (at->skips_zeros) count = TYPED(nonzero)(rows, left, count, places);
            else for (Index i = 0; i < count; i++) places[i] = i;
            TYPED(outer_rows)(
                at, rows, sums + first * at->row_stride, left, at->b + group * at->depth, places, count, lanes);
        }
}
