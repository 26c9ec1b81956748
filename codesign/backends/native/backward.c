/* Backpropagates through a ReLU network, for all steps and rollouts of a batch. Arrays are float32 and row-major.
 * Weights, sums and scratch rows are zero-padded to whole vectors; other arrays are not.
 *
 * Rollouts at the same step are alike, so a unit is often off in a whole tile of them. Such units are skipped. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "vectors.h"

enum { LANES = BYTES / sizeof(float), VECTORS = BYTES == 64 ? 4 : 2, ROWS = 6, TILE = 64, MAX_WIDTH = 2048 };

#define INLINE static inline __attribute__((always_inline))
typedef float Vector __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef int32_t Mask __attribute__((vector_size(BYTES), aligned(4), may_alias));
typedef ptrdiff_t Index;

/* A matrix with any strides, such as a transpose. */
typedef struct { const float *data; Index row, column; } View;

/* A set of `count` row or column numbers: those in `list` if `is_listed`, and otherwise 0 to count - 1. */
typedef struct { int is_listed; const int32_t *list; Index count; } Some;

INLINE Index nth(Some some, Index i) { return some.is_listed ? some.list[i] : i; }
static Index padded(Index width) { return (width + LANES - 1) / LANES * LANES; }

/* The product out (rows, width) = a (rows, depth) @ b (depth, width). With `adds`, it is added to out. */
typedef struct {
    Some rows, depth;
    Index width;
    int adds;
    View a;
    const float *b;
    float *out;
} Product;

/* Computes the block of out at row i and column j. Its size is a constant, so the sums stay in registers. */
INLINE void block(Product p, int height, int vectors, Index i, Index j)
{
    Vector sums[ROWS][VECTORS], *out[ROWS];
    const float *a[ROWS];
    for (int r = 0; r < height; r++) {
        a[r] = p.a.data + nth(p.rows, i + r) * p.a.row;
        out[r] = (Vector *)(p.out + nth(p.rows, i + r) * p.width + j);
        for (int v = 0; v < vectors; v++) sums[r][v] = p.adds ? out[r][v] : (Vector){0};
    }
    for (Index n = 0; n < p.depth.count; n++) {
        const Index k = nth(p.depth, n);
        for (int r = 0; r < height; r++)
            for (int v = 0; v < vectors; v++)
                sums[r][v] += a[r][k * p.a.column] * ((const Vector *)(p.b + k * p.width + j))[v];
    }
    for (int r = 0; r < height; r++)
        for (int v = 0; v < vectors; v++) out[r][v] = sums[r][v];
}

INLINE void column_of_blocks(Product p, int vectors, Index j)
{
    Index i = 0;
    for (; i + ROWS <= p.rows.count; i += ROWS) block(p, ROWS, vectors, i, j);
    switch (p.rows.count - i) {
    case 5: block(p, 5, vectors, i, j); break;
    case 4: block(p, 4, vectors, i, j); break;
    case 3: block(p, 3, vectors, i, j); break;
    case 2: block(p, 2, vectors, i, j); break;
    case 1: block(p, 1, vectors, i, j); break;
    }
}

INLINE void multiply(Product p)
{
    Index j = 0;
    for (; j + VECTORS * LANES <= p.width; j += VECTORS * LANES) column_of_blocks(p, VECTORS, j);
    for (; j < p.width; j += LANES) column_of_blocks(p, 1, j);
}

static void copy_padded(const float *from, Index rows, Index width, float *to)
{
    const Index whole = width / LANES * LANES;
    for (Index i = 0; i < rows; i++, from += width, to += padded(width)) {
        for (Index j = 0; j < whole; j += LANES) *(Vector *)(to + j) = *(const Vector *)(from + j);
        if (whole < width) *(Vector *)(to + whole) = (Vector){0};
        for (Index j = whole; j < width; j++) to[j] = from[j];
    }
}

/* Zeroes the gradient where a ReLU is off, and adds its columns to `sums`.
 * Lists in `on` the units that are on in any row, and returns their count. */
static Index through_relu(float *gradient, const float *values, Index rows, Index width, float *sums, int32_t *on)
{
    Index count = 0;
    for (Index j = 0; j < width; j += LANES) {
        Mask is_ever_on = {0};
        Vector sum = {0};
        for (Index at = j; at < rows * width; at += width) {
            const Mask is_on = *(const Vector *)(values + at) > 0;
            sum += *(Vector *)(gradient + at) = (Vector)(*(Mask *)(gradient + at) & is_on);
            is_ever_on |= is_on;
        }
        *(Vector *)(sums + j) += sum;
        for (int lane = 0; lane < LANES; lane++) on[count] = j + lane, count += is_ever_on[lane] != 0;
    }
    return count;
}

typedef struct {
    Index inputs, outputs;
    const float *weights, *values; /* (outputs, inputs) and the layer's input, (steps, batch, inputs) */
    float *of_weights, *of_bias;   /* sums per slab, (slabs, outputs, inputs), and per step, (steps, outputs) */
} Adjoint;

static void backward_tile(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *of_inputs,
                          float *scratch, Index slab, Index step, Index row, Index rows)
{
    float *here = scratch + slab * 3 * TILE * widest, *below = here + TILE * widest, *values = below + TILE * widest;
    const Adjoint *l = layers + depth - 1;
    int32_t on[MAX_WIDTH];
    const Some rollouts = {0, NULL, rows};
    Some units = {1, on, l->outputs};
    copy_padded(gradient + row * l->outputs, rows, l->outputs, here);
    for (Index j = 0; j < l->outputs; j++) on[j] = j;
    for (Index i = 0, width = padded(l->outputs); i < rows; i++)
        for (Index j = 0; j < width; j += LANES)
            *(Vector *)(l->of_bias + step * width + j) += *(Vector *)(here + i * width + j);

    for (;; l--) {
        const Index width = padded(l->outputs), next = padded(l->inputs);
        float *of_weights = l->of_weights + slab * l->outputs * next;
        copy_padded(l->values + row * l->inputs, rows, l->inputs, values);
        multiply((Product){units, rollouts, next, 1, {here, 1, width}, values, of_weights});
        if (l == layers && !of_inputs) return;
        float *of_values = l == layers ? of_inputs + row * next : below;
        multiply((Product){rollouts, units, next, 0, {here, width, 1}, l->weights, of_values});
        if (l == layers) return;
        units.count = through_relu(below, values, rows, next, l[-1].of_bias + step * next, on);
        below = here, here = of_values;
    }
}

/* Sums the weights' gradients into the first slab. A slab is a fixed run of steps, so threads do not affect the sums.
 * `of_inputs` is (steps, batch, padded inputs) or NULL, and `scratch` is (slabs, 3, TILE, widest). */
void backward(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *of_inputs,
              float *scratch, Index steps, Index batch, Index slabs, Index threads)
{
    const Index tiles = (batch + TILE - 1) / TILE;
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (Index slab = 0; slab < slabs; slab++) {
        const Index begin = steps * slab / slabs, end = steps * (slab + 1) / slabs;
        for (const Adjoint *l = layers; l < layers + depth; l++) {
            const Index width = padded(l->outputs), size = l->outputs * padded(l->inputs);
            memset(l->of_weights + slab * size, 0, sizeof(float) * size);
            memset(l->of_bias + begin * width, 0, sizeof(float) * (end - begin) * width);
        }
        for (Index step = begin; step < end; step++)
            for (Index tile = 0; tile < tiles; tile++) {
                const Index first = batch * tile / tiles, rows = batch * (tile + 1) / tiles - first;
                const Index row = step * batch + first;
                backward_tile(layers, depth, widest, gradient, of_inputs, scratch, slab, step, row, rows);
            }
    }
    for (const Adjoint *l = layers; l < layers + depth; l++)
        for (Index slab = 1, size = l->outputs * padded(l->inputs); slab < slabs; slab++)
            for (Index k = 0; k < size; k++) l->of_weights[k] += l->of_weights[slab * size + k];
}

Index lanes(void) { return LANES; }
