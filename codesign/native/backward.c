/* The network's backward pass. Arrays are float32 and row-major.
 * Weights, sums and scratch rows are zero-padded to a multiple of PAD columns; other arrays are not. */

#include <stddef.h>
#include <string.h>

#if defined(__AVX512F__)
enum { LANES = 16, VECTORS = 4 };
#elif defined(__AVX__)
enum { LANES = 8, VECTORS = 2 };
#else
enum { LANES = 4, VECTORS = 2 };
#endif
enum { PAD = 16, ROWS = 6, TILE = 48 };

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef ptrdiff_t Index;

/* A matrix with any strides: a transpose, or with row = 0 one row repeated. */
typedef struct { const float *data; Index row, column; } View;

static Index padded(Index width) { return (width + PAD - 1) / PAD * PAD; }
static Index least(Index a, Index b) { return a < b ? a : b; }
static View rows_of(const float *data, Index row) { return (View){data, row, 1}; }

/* One block of `multiply`. `rows` and `vectors` are constants, so the sums stay in registers. */
static inline __attribute__((always_inline)) void block(
    int rows, int vectors, Index i, Index j, Index depth, Index width, View start, View a, const float *b, float *out)
{
    Vector sums[ROWS][VECTORS];
    for (int r = 0; r < rows; r++)
        for (int v = 0; v < vectors; v++)
            sums[r][v] = start.data ? ((const Vector *)(start.data + (i + r) * start.row + j))[v] : (Vector){0};
    for (Index k = 0; k < depth; k++)
        for (int r = 0; r < rows; r++)
            for (int v = 0; v < vectors; v++)
                sums[r][v] += a.data[(i + r) * a.row + k * a.column] * ((const Vector *)(b + k * width + j))[v];
    for (int r = 0; r < rows; r++)
        for (int v = 0; v < vectors; v++)
            ((Vector *)(out + (i + r) * width + j))[v] = sums[r][v];
}

/* out (rows, width) = start + a (rows, depth) @ b (depth, width), for a padded width. */
static void multiply(Index rows, Index depth, Index width, View start, View a, const float *b, float *out)
{
    Index j = 0, i;
    for (; j + VECTORS * LANES <= width; j += VECTORS * LANES) {
        for (i = 0; i + ROWS <= rows; i += ROWS) block(ROWS, VECTORS, i, j, depth, width, start, a, b, out);
        for (; i + 2 <= rows; i += 2) block(2, VECTORS, i, j, depth, width, start, a, b, out);
        if (i < rows) block(1, VECTORS, i, j, depth, width, start, a, b, out);
    }
    for (; j < width; j += LANES) {
        for (i = 0; i + ROWS <= rows; i += ROWS) block(ROWS, 1, i, j, depth, width, start, a, b, out);
        for (; i < rows; i++) block(1, 1, i, j, depth, width, start, a, b, out);
    }
}

static void prefetch(const float *data, Index count)
{
    for (Index k = 0; k < count; k += 16) __builtin_prefetch(data + k, 0, 2);
}

static const View ZERO = {NULL, 0, 0};

typedef struct {
    Index inputs, outputs;
    const float *transposed, *values; /* (outputs, inputs) and the layer's input, (steps, batch, inputs) */
    float *of_weights, *of_bias;      /* sums per slab, (slabs, inputs, outputs), and per step, (steps, outputs) */
} Adjoint;

static void backward_tile(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *of_inputs,
                          float *scratch, Index slab, Index step, Index row, Index rows)
{
    float *here = scratch + slab * 2 * TILE * widest, *below = here + TILE * widest;
    const float one = 1;
    const Index outputs = layers[depth - 1].outputs;
    memset(here, 0, sizeof(float) * rows * padded(outputs));
    for (Index i = 0; i < rows; i++)
        for (Index j = 0; j < outputs; j++) here[i * padded(outputs) + j] = gradient[(row + i) * outputs + j];

    for (const Adjoint *l = layers + depth - 1;; l--) {
        const Index width = padded(l->outputs), next = padded(l->inputs);
        const float *values = l->values + row * l->inputs;
        float *of_weights = l->of_weights + slab * l->inputs * width, *of_bias = l->of_bias + step * width;
        prefetch(values + rows * l->inputs, rows * l->inputs);
        multiply(l->inputs, rows, width, rows_of(of_weights, width), (View){values, 1, l->inputs}, here, of_weights);
        multiply(1, rows, width, rows_of(of_bias, 0), (View){&one, 0, 0}, here, of_bias);
        if (l == layers) {
            if (of_inputs)
                multiply(rows, l->outputs, next, ZERO, rows_of(here, width), l->transposed, of_inputs + row * next);
            return;
        }
        multiply(rows, l->outputs, next, ZERO, rows_of(here, width), l->transposed, below);
        for (Index i = 0; i < rows; i++)
            for (Index j = 0; j < l->inputs; j++)
                below[i * next + j] = values[i * l->inputs + j] > 0 ? below[i * next + j] : 0;
        float *spare = here;
        here = below, below = spare;
    }
}

/* Add up the parameters' gradients, in the first slab. Sums go by slabs of steps, so they do not depend on the threads.
 * `of_inputs` is (steps, batch, padded inputs) or NULL, and `scratch` is (slabs, 2, TILE, widest). */
void backward(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *of_inputs,
              float *scratch, Index steps, Index batch, Index slabs, Index threads)
{
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (Index slab = 0; slab < slabs; slab++) {
        const Index begin = steps * slab / slabs, end = steps * (slab + 1) / slabs;
        for (const Adjoint *l = layers; l < layers + depth; l++) {
            const Index width = padded(l->outputs);
            memset(l->of_weights + slab * l->inputs * width, 0, sizeof(float) * l->inputs * width);
            memset(l->of_bias + begin * width, 0, sizeof(float) * (end - begin) * width);
        }
        for (Index step = begin; step < end; step++)
            for (Index first = 0; first < batch; first += TILE)
                backward_tile(layers, depth, widest, gradient, of_inputs, scratch, slab, step, step * batch + first,
                              least(TILE, batch - first));
    }
    for (const Adjoint *l = layers; l < layers + depth; l++)
        for (Index slab = 1, size = l->inputs * padded(l->outputs); slab < slabs; slab++)
            for (Index k = 0; k < size; k++) l->of_weights[k] += l->of_weights[slab * size + k];
}
