/* Implements the instructions for the type REAL. program.c includes this once for each precision. */

#define LANES ((int)(BYTES / sizeof(REAL)))
#define Vector TYPED(Vector_)
#define Slot TYPED(Slot_)
#define Loose TYPED(Loose_)
#define Mask TYPED(Mask_)
#define EACH_VECTOR _Pragma("GCC unroll 2") for (int v = 0; v < ABREAST; v++)
#define ROW(offset) ((Vector *)(rows + (offset)))
#define APART static __attribute__((noinline)) /* so that each loop has the registers to itself */
#define INLINE static inline __attribute__((always_inline))
typedef REAL Vector __attribute__((vector_size(BYTES), may_alias));
typedef Vector Slot[ABREAST];
typedef REAL Loose __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
typedef INTEGER Mask __attribute__((vector_size(BYTES), may_alias));

INLINE Vector TYPED(choose)(Mask test, Vector yes, Vector no)
{
    return (Vector)((test & (Mask)yes) | (~test & (Mask)no));
}

INLINE Vector TYPED(clamp)(Vector value, Vector low, Vector high)
{
    value = TYPED(choose)(value < low, low, value); /* NaN stays NaN */
    return TYPED(choose)(value > high, high, value);
}

#include "transposes.h"
#include "products.h"

#define A ROW(a[i])[v]
#define B ROW(b[i])[v]
#define C ROW(c[i])[v]
#define EACH_ROW(code, formula) \
    case code: \
        _Pragma("GCC unroll 4") for (Index i = 0; i < count; i++) { \
            Slot results; \
            Vector *to = ROW(out[i]); \
            EACH_VECTOR results[v] = formula; \
            EACH_VECTOR to[v] = results[v]; \
        } \
        break;
#define EACH_LANE(code, formula) \
    case code: \
        for (Index i = 0; i < count; i++) { \
            REAL *to = (REAL *)ROW(out[i]); \
            const REAL *x = (const REAL *)ROW(a[i]), *y = b ? (const REAL *)ROW(b[i]) : x; \
            _Pragma("omp simd simdlen(LANES)") for (int lane = 0; lane < ABREAST * LANES; lane++) to[lane] = formula; \
            (void)y; \
        } \
        break;
#define FUNCTION(name) EACH_LANE(CODE_##name, TYPED(name)(x[lane]))

static void TYPED(execute)(
    const Instruction *shared, const Array *array, char *scratch, int half, Index first, Index batch, Index step,
    Index onward)
{
    const Instruction own = *shared, *at = &own; /* a copy, which no store to a row can change */
    const uint32_t *out = at->out, *a = at->a, *b = at->b, *c = at->c;
    const Index count = at->count;
    const Vector zero = {0}, one = zero + 1;
    const REAL *constants = (const REAL *)array->data + at->offset + step * at->step_stride;
    REAL *rollouts = (REAL *)array->data + step * array->step_stride;
    char *rows = scratch + half * SLOT;
    typedef OTHER Others __attribute__((vector_size(LANES * sizeof(OTHER)), aligned(4), may_alias));

    switch (at->code) {
    case LOAD:
    case STORE:
        for (Index lane = 0; count <= NARROW && lane < ABREAST * LANES; lane++)
            for (Index j = 0; j < count; j += 64 / sizeof(REAL))
                __builtin_prefetch(
                    rollouts + onward * array->step_stride + (first + lane) * array->rollout_stride + j, 0, 2);
        for (int v = 0; v < ABREAST; v++)
            if (at->code == LOAD) TYPED(load)(at, rows, v, rollouts, array->rollout_stride, first + v * LANES, batch);
            else TYPED(store)(at, rows, v, rollouts, array->rollout_stride, first + v * LANES, batch);
        break;
    case KEEP:
    case FETCH: { /* the tape's strides are in bytes, and its offsets in slots */
        char *tile = array->data + step * array->step_stride + first / TILE * array->rollout_stride;
        Slot *tape = (Slot *)tile + at->offset + half * count;
        for (Index i = 0; i < count; i++) {
            if (count <= NARROW) __builtin_prefetch((char *)(tape + i) + onward * array->step_stride, 0, 2);
            if (at->code == KEEP) EACH_VECTOR tape[i][v] = A;
            else EACH_VECTOR ROW(out[i])[v] = tape[i][v];
        }
        break;
    }
    case DENSE: TYPED(dense)(at, rows, constants); break;
    case SPARSE:
        if (!at->in_pairs) TYPED(sparse)(at, rows, constants);
        else if (!half) TYPED(sparse_in_pairs)(at, rows, constants);
        break;
    case OUTER:
        TYPED(outer)(at, rows, (REAL *)constants + first / TILE * array->rollout_stride,
            batch - first < ABREAST * LANES ? batch - first : ABREAST * LANES);
        break;
    EACH_ROW(CONVERT, __builtin_convertvector(((Others *)(scratch + a[i]))[half * ABREAST + v], Vector))
    EACH_ROW(SPREAD, constants[at->indices[i]] - zero)
    EACH_ROW(ADD, A + B)
    EACH_ROW(SUBTRACT, A - B)
    EACH_ROW(MULTIPLY, A * B)
    EACH_ROW(DIVIDE, A / B)
    EACH_ROW(MULTIPLY_ADD, A * B + C)
    EACH_ROW(MAXIMUM, TYPED(choose)((A > B) | (A != A), A, B)) /* NaN stays NaN */
    EACH_ROW(MINIMUM, TYPED(choose)((A < B) | (A != A), A, B))
    case HARDTANH: /* it differs from a clamp only in its slope at the limits */
    EACH_ROW(CLAMP, TYPED(clamp)(A, B, C))
    EACH_ROW(PASS_IF_LESS, TYPED(choose)(A < B, C, zero))
    EACH_ROW(PASS_IF_EQUAL, TYPED(choose)(A == B, C, zero))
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
