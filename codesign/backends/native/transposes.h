/* Turns rollouts' values into rows and back. instructions.h includes this for each precision. */

/* Interleaves a and b for a transpose: of each 2 * size lanes, takes the first or second half of a and then of b. */
INLINE Vector TYPED(halves)(Vector a, Vector b, int size, int second)
{
#ifdef __clang__
    Vector mixed;
    for (int lane = 0; lane < LANES; lane++) mixed[lane] = (lane & size ? b : a)[(lane & ~size) + second * size];
    return mixed;
#else
    static const INTEGER numbers[] __attribute__((aligned(BYTES))) =
        {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const Mask lane = *(const Mask *)numbers; /* a table, since the compiler would not see a loop's as constant */
    return __builtin_shuffle(a, b, (lane & size) / size * LANES + (lane & ~size) + second * size);
#endif
}

INLINE void TYPED(transpose)(Vector *block)
{
#pragma GCC unroll 4
    for (int size = 1; size < LANES; size *= 2)
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++)
            if (!(i & size)) {
                const Vector a = block[i], b = block[i + size];
                block[i] = TYPED(halves)(a, b, size, 0);
                block[i + size] = TYPED(halves)(a, b, size, 1);
            }
}

/* Returns the first column of a block. The last block overlaps the one before, so that it is never short. */
INLINE Index TYPED(block_at)(Index column, Index count) { return column + LANES > count ? count - LANES : column; }

/* Transposes rollouts' values into rows, from rollout `first` on. Lanes past the batch repeat its last rollout. */
APART void TYPED(load)(
    const Instruction *at, char *rows, int v, const REAL *data, Index stride, Index first, Index batch)
{
    const REAL *lines[LANES];
    for (int lane = 0; lane < LANES; lane++)
        lines[lane] = data + (first + lane < batch ? first + lane : batch - 1) * stride;
    for (Index j = 0; at->count < LANES && j < at->count; j++)
        for (int lane = 0; lane < LANES; lane++) ROW(at->out[j])[v][lane] = lines[lane][j];
    for (Index column = 0; at->count >= LANES && column < at->count; column += LANES) {
        const Index j = TYPED(block_at)(column, at->count);
        const uint32_t *out = at->out + j;
        Vector block[LANES];
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++) block[lane] = *(const Loose *)(lines[lane] + j);
        TYPED(transpose)(block);
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) ROW(out[i])[v] = block[i];
    }
}

APART void TYPED(store)(const Instruction *at, char *rows, int v, REAL *data, Index stride, Index first, Index batch)
{
    const Index lanes = batch - first < LANES ? batch - first : LANES;
    for (Index j = 0; at->count < LANES && j < at->count; j++)
        for (int lane = 0; lane < lanes; lane++) data[(first + lane) * stride + j] = ROW(at->a[j])[v][lane];
    for (Index column = 0; at->count >= LANES && column < at->count; column += LANES) {
        const Index j = TYPED(block_at)(column, at->count);
        Vector block[LANES];
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) block[i] = ROW(at->a[j + i])[v];
        TYPED(transpose)(block);
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++)
            if (lane < lanes) *(Loose *)(data + (first + lane) * stride + j) = block[lane];
    }
}
