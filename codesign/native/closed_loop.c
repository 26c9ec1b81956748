/* One closed-loop step, and the network's backward pass. Arrays are float32 and row-major.
 * Weights, biases and scratch rows are zero-padded to a multiple of PAD columns; other arrays are not. */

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

/* Copy a padded tile into a plain array, no lower than `floor`; NaN stays NaN. */
static void keep(Index rows, Index width, const float *restrict tile, float floor, float *restrict out)
{
    for (Index i = 0; i < rows; i++)
        for (Index j = 0; j < width; j++) {
            float value = tile[i * padded(width) + j];
            out[i * width + j] = value < floor ? floor : value;
        }
}

static void prefetch(const float *data, Index count)
{
    for (Index k = 0; k < count; k += 16) __builtin_prefetch(data + k, 0, 2);
}

typedef struct {
    Index inputs, outputs, bias_stride; /* the first bias changes with the step */
    const float *weights, *bias;
    float *results;                     /* (steps, batch, outputs) */
} Layer;

typedef struct {
    Index batch, nodes, unknowns, widest, threads, depth, gains_take_readings;
    const Layer *layers;
    const float *observer, *errors;       /* (unknowns, readings) and (steps, batch, readings), or NULL */
    const float *gains;                   /* (steps, unknowns or readings, actuators), or NULL */
    const float *fields, *noise;          /* (actuators, nodes) and (steps, batch, nodes) */
    const float *from_state, *from_drift; /* from_drift is NULL where it is dt from_state */
    const float *offsets, *cost_weight, *cost_centre;
    float *readings, *states, *costs;
    float *scratch;                       /* (threads, 2, TILE, widest): a thread's stack may be too small for it */
    float dt;
} Rollout;

static const View ZERO = {NULL, 0, 0};

static void advance_tile(const Rollout *r, Index step, Index first, Index rows, const float *reaction,
                         float *restrict tile, float *restrict drift)
{
    const Index row = step * r->batch + first, n = r->unknowns;
    const float *state = r->states + row * n, *values = state, none = -__builtin_inff();

    if (r->observer) {
        Index width = r->layers[0].inputs;
        float *readings = r->readings + row * width;
        multiply(rows, n, padded(width), ZERO, rows_of(state, n), r->observer, tile);
        keep(rows, width, tile, none, readings);
        for (Index k = 0; r->errors && k < rows * width; k++) readings[k] += r->errors[row * width + k];
        values = readings;
    }
    const float *seen = r->gains_take_readings ? values : state;
    const Index seen_width = r->gains_take_readings ? r->layers[0].inputs : n;
    for (const Layer *l = r->layers; l < r->layers + r->depth; l++) {
        View bias = rows_of(l->bias + step * l->bias_stride, 0);
        multiply(rows, l->inputs, padded(l->outputs), bias, rows_of(values, l->inputs), l->weights, tile);
        const int is_last = l + 1 == r->layers + r->depth;
        if (is_last && r->gains) {
            const Index width = padded(l->outputs);
            const float *gains = r->gains + step * seen_width * width;
            multiply(rows, seen_width, width, rows_of(tile, width), rows_of(seen, seen_width), gains, tile);
        }
        keep(rows, l->outputs, tile, is_last ? none : 0, l->results + row * l->outputs);
        values = l->results + row * l->outputs;
    }

    /* Control and noise force the last `nodes` unknowns. */
    const Index actuators = r->layers[r->depth - 1].outputs, unforced = n - r->nodes, width = padded(n);
    multiply(rows, actuators, padded(r->nodes), ZERO, rows_of(values, actuators), r->fields, tile);
    if (reaction) memcpy(drift, reaction + first * n, sizeof(float) * rows * n);
    else memset(drift, 0, sizeof(float) * rows * n);
    for (Index i = 0; i < rows; i++)
        for (Index j = 0; j < r->nodes; j++)
            drift[i * n + unforced + j] += tile[i * padded(r->nodes) + j] + r->noise[(row + i) * r->nodes + j];

    View offset = rows_of(r->offsets + step * width, 0);
    if (r->from_drift) {
        Index skip = reaction ? 0 : unforced;
        multiply(rows, n, width, offset, rows_of(state, n), r->from_state, tile);
        View forced = rows_of(drift + skip, n);
        multiply(rows, n - skip, width, rows_of(tile, width), forced, r->from_drift + skip * width, tile);
    } else {
        for (Index k = 0; k < rows * n; k++) drift[k] = state[k] + r->dt * drift[k];
        multiply(rows, n, width, offset, rows_of(drift, n), r->from_state, tile);
    }
    keep(rows, n, tile, none, r->states + (row + r->batch) * n);

    const Vector *weight = (const Vector *)r->cost_weight, *centre = (const Vector *)(r->cost_centre + step * width);
    for (Index i = 0; i < rows; i++) {
        Vector sums = {0};
        for (Index v = 0; v < width / LANES; v++) {
            Vector error = ((const Vector *)(tile + i * width))[v] - centre[v];
            sums += weight[v] * error * error;
        }
        float sum = 0;
        for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
        r->costs[row + i] = sum;
    }
}

/* Fill states[step + 1], its cost, and the layers' results at `step`. `reaction` is F, (batch, unknowns), or NULL. */
void advance(const Rollout *r, Index step, const float *reaction)
{
#pragma omp parallel for num_threads(r->threads)
    for (Index share = 0; share < r->threads; share++) {
        Index end = r->batch * (share + 1) / r->threads;
        float *scratch = r->scratch + share * 2 * TILE * r->widest;
        for (Index first = r->batch * share / r->threads; first < end; first += TILE)
            advance_tile(r, step, first, least(TILE, end - first), reaction, scratch, scratch + TILE * r->widest);
    }
}

typedef struct {
    Index inputs, outputs;
    const float *transposed, *values; /* (outputs, inputs) and the layer's input, (steps, batch, inputs) */
    float *of_weights, *of_bias;      /* sums per slab, (slabs, inputs, outputs), and per step, (steps, outputs) */
} Adjoint;

static void backward_tile(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *scratch,
                          Index slab, Index step, Index row, Index rows)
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
        if (l == layers) return;
        multiply(rows, l->outputs, next, ZERO, rows_of(here, width), l->transposed, below);
        for (Index i = 0; i < rows; i++)
            for (Index j = 0; j < l->inputs; j++)
                below[i * next + j] = values[i * l->inputs + j] > 0 ? below[i * next + j] : 0;
        float *spare = here;
        here = below, below = spare;
    }
}

/* Add up the parameters' gradients. Sums go by slabs of steps, so they do not depend on the threads.
 * `scratch` is (slabs, 2, TILE, widest). */
void backward(const Adjoint *layers, Index depth, Index widest, const float *gradient, float *scratch,
              Index steps, Index batch, Index slabs, Index threads)
{
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (Index slab = 0; slab < slabs; slab++)
        for (Index step = steps * slab / slabs; step < steps * (slab + 1) / slabs; step++)
            for (Index first = 0; first < batch; first += TILE)
                backward_tile(layers, depth, widest, gradient, scratch, slab, step, step * batch + first,
                              least(TILE, batch - first));
}
