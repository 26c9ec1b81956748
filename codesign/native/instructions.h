/* The instructions, for the type REAL. program.c includes this once for each precision. */

#define LANES ((int)(BYTES / sizeof(REAL)))
#define Vector TYPED(Vector_)
#define Loose TYPED(Loose_)
#define Mask TYPED(Mask_)
#define INLINE static inline __attribute__((always_inline))
typedef REAL Vector __attribute__((vector_size(BYTES), may_alias));
typedef REAL Loose __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef INTEGER Mask __attribute__((vector_size(BYTES)));

INLINE Vector TYPED(choose)(Mask test, Vector yes, Vector no)
{
    return (Vector)((test & (Mask)yes) | (~test & (Mask)no));
}

/* The lanes of a and b in turn, from lane `first` on. */
INLINE Vector TYPED(interleave)(Vector a, Vector b, int first)
{
#ifdef __clang__
    Vector mixed;
    for (int lane = 0; lane < LANES; lane++) mixed[lane] = (lane % 2 ? b : a)[first + lane / 2];
    return mixed;
#else
    Mask order = {0};
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) order[lane] = first + lane / 2 + lane % 2 * LANES;
    return __builtin_shuffle(a, b, order);
#endif
}

INLINE void TYPED(transpose)(Vector *block)
{
#pragma GCC unroll 4
    for (int round = 1; round < LANES; round *= 2) {
        Vector mixed[LANES];
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++)
            mixed[i] = TYPED(interleave)(block[i / 2], block[i / 2 + LANES / 2], i % 2 * LANES / 2);
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) block[i] = mixed[i];
    }
}

/* The first column of a block. The last block overlaps the one before, in place of being short. */
INLINE Index TYPED(block_at)(Index column, Index count) { return column + LANES > count ? count - LANES : column; }

/* Lanes past the batch repeat its last rollout. */
static void TYPED(load)(const Instruction *at, Vector *rows, const REAL *data, Index stride, Index first, Index batch)
{
    const REAL *lines[LANES];
    for (int lane = 0; lane < LANES; lane++) lines[lane] = data + (first + lane < batch ? first + lane : batch - 1) * stride;
    for (Index j = 0; at->count < LANES && j < at->count; j++)
        for (int lane = 0; lane < LANES; lane++) rows[at->out[j]][lane] = lines[lane][j];
    for (Index column = 0; at->count >= LANES && column < at->count; column += LANES) {
        const Index j = TYPED(block_at)(column, at->count);
        const int32_t *out = at->out + j;
        Vector block[LANES];
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++) block[lane] = *(const Loose *)(lines[lane] + j);
        TYPED(transpose)(block);
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) rows[out[i]] = block[i];
    }
}

static void TYPED(store)(const Instruction *at, const Vector *rows, REAL *data, Index stride, Index first, Index batch)
{
    const Index lanes = batch - first < LANES ? batch - first : LANES;
    for (Index j = 0; at->count < LANES && j < at->count; j++)
        for (int lane = 0; lane < lanes; lane++) data[(first + lane) * stride + j] = rows[at->a[j]][lane];
    for (Index column = 0; at->count >= LANES && column < at->count; column += LANES) {
        const Index j = TYPED(block_at)(column, at->count);
        Vector block[LANES];
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) block[i] = rows[at->a[j + i]];
        TYPED(transpose)(block);
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; lane++)
            if (lane < lanes) *(Loose *)(data + (first + lane) * stride + j) = block[lane];
    }
}

/* `height` results of one group, from result i on. It is a constant, so the sums stay in registers. */
INLINE void TYPED(dense_block)(const Instruction *at, Vector *rows, const REAL *matrix, Index group, Index i, int height)
{
    const int32_t *inputs = at->a + group * at->depth;
    const REAL *lines[8];
    Index results[8];
    Vector sums[8];
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) {
        const Index line = i + r < at->count ? i + r : at->count - 1;
        lines[r] = matrix + line * at->row_stride;
        results[r] = group * at->count + line;
        sums[r] = at->b ? rows[at->b[results[r]]] : (Vector){0};
    }
    for (Index k = 0, column = 0; k < at->depth; k++, column += at->column_stride) {
        const Vector input = rows[inputs[k]];
#pragma GCC unroll 8
        for (int r = 0; r < height; r++) sums[r] += lines[r][column] * input;
    }
#pragma GCC unroll 8
    for (int r = 0; r < height; r++) rows[at->out[results[r]]] = sums[r];
}

/* For each group, out = b + matrix @ a. */
static void TYPED(dense)(const Instruction *at, Vector *rows, const REAL *matrix)
{
    for (Index group = 0; group < at->groups; group++) {
        Index i = 0;
        for (; at->count - i > 4; i += 8) TYPED(dense_block)(at, rows, matrix, group, i, 8);
        if (i < at->count) TYPED(dense_block)(at, rows, matrix, group, i, 4);
    }
}

/* Compressed rows, whose entries may name earlier results. That makes it a triangular solve too. */
static void TYPED(sparse)(const Instruction *at, Vector *rows, const REAL *values)
{
    const int32_t *inputs = at->a, *starts = at->indices, *out = at->out;
    for (Index i = 0, k = 0, count = at->count; i < count; i++) {
        const Index end = starts[i + 1];
        Vector sum = {0};
        if (end - k > 8) {
            Vector second = {0}, third = {0}, fourth = {0};
            for (; k + 4 < end; k += 4) {
                sum += values[k] * rows[inputs[k]];
                second += values[k + 1] * rows[inputs[k + 1]];
                third += values[k + 2] * rows[inputs[k + 2]];
                fourth += values[k + 3] * rows[inputs[k + 3]];
            }
            sum = (sum + second) + (third + fourth);
        }
        for (; k < end; k++) sum += values[k] * rows[inputs[k]];
        rows[out[i]] = sum;
    }
}

#define A rows[a[i]]
#define B rows[b[i]]
#define C rows[c[i]]
#define EACH_ROW(code, result) \
    case code: \
        for (Index i = 0; i < count; i++) rows[out[i]] = result; \
        break;
#define EACH_LANE(code, result) \
    case code: \
        for (Index i = 0; i < count; i++) { \
            REAL *to = (REAL *)&rows[out[i]]; \
            const REAL *x = (const REAL *)&A, *y = b ? (const REAL *)&B : x; \
            _Pragma("omp simd simdlen(LANES)") for (int lane = 0; lane < LANES; lane++) to[lane] = result; \
            (void)y; \
        } \
        break;
#define FUNCTION(name) EACH_LANE(CODE_##name, TYPED(name)(x[lane]))

static void TYPED(execute)(
    const Instruction *shared, const Array *array, char *scratch, int half, Index first, Index batch, Index step)
{
    const Instruction own = *shared, *at = &own; /* a copy, which no store to a row can change */
    const int32_t *out = at->out, *a = at->a, *b = at->b, *c = at->c;
    const Index count = at->count;
    const Vector zero = {0}, one = zero + 1;
    const REAL *constants = (const REAL *)array->data + at->offset + step * at->step_stride;
    REAL *rollouts = (REAL *)array->data + step * array->step_stride;
    Vector *rows = (Vector *)scratch + half;

    switch (at->code) {
    case LOAD:
    case STORE:
        for (Index lane = 0; count <= NARROW && lane < LANES; lane++)
            for (Index j = 0; j < count; j += 64 / sizeof(REAL))
                __builtin_prefetch(rollouts + array->step_stride + (first + lane) * array->rollout_stride + j, 0, 2);
        if (at->code == LOAD) TYPED(load)(at, rows, rollouts, array->rollout_stride, first, batch);
        else TYPED(store)(at, rows, rollouts, array->rollout_stride, first, batch);
        break;
    case DENSE: TYPED(dense)(at, rows, constants); break;
    case SPARSE: TYPED(sparse)(at, rows, constants); break;
    case CONVERT:
        for (Index i = 0; i < count; i++) {
            typedef OTHER Others __attribute__((vector_size(LANES * sizeof(OTHER)), aligned(4), may_alias));
            rows[out[i]] = __builtin_convertvector(((const Others *)(scratch + (Index)a[i] * BYTES))[half], Vector);
        }
        break;
    EACH_ROW(SPREAD, constants[at->indices[i]] - zero)
    EACH_ROW(ADD, A + B)
    EACH_ROW(SUBTRACT, A - B)
    EACH_ROW(MULTIPLY, A * B)
    EACH_ROW(DIVIDE, A / B)
    EACH_ROW(MULTIPLY_ADD, A * B + C)
    EACH_ROW(MAXIMUM, TYPED(choose)((A > B) | (A != A), A, B)) /* NaN stays NaN */
    EACH_ROW(MINIMUM, TYPED(choose)((A < B) | (A != A), A, B))
    EACH_ROW(LESS, TYPED(choose)(A < B, one, zero))
    EACH_ROW(LESS_EQUAL, TYPED(choose)(A <= B, one, zero))
    EACH_ROW(EQUAL, TYPED(choose)(A == B, one, zero))
    EACH_ROW(WHERE, TYPED(choose)(A != zero, B, C))
    EACH_LANE(CODE_pow, TYPED(pow)(x[lane], y[lane]))
    FUNCTION(fabs) FUNCTION(sqrt) FUNCTION(floor) FUNCTIONS(FUNCTION)
    }
}

#undef REAL
#undef OTHER
#undef INTEGER
#undef TYPED
