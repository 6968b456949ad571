/* A fixed hidden layer, from raw inputs to its features, their Gram matrix or a readout of them.
 *
 * Row i of the matrix A is [1, z, units], where z is row i of X standardised. With v = w . [1, z],
 * a unit is gain f(v + sharpness |[1, z]|^2) + slope v + offset. Vectors run along a row of A.
 */
#include "gram.h"
#include "tasks.h"

/* In the order of FUNCTIONS in _layers.py. */
enum { SIGMOID, RELU, SOFTPLUS, ELU, TANH, BEND, GAUSSIAN, MULTIQUADRIC, INVERSE_QUADRATIC, THIN_PLATE };

#define EXP_FLOOR R(-40)
#define STRIP 8            /* rows whose units are made together, to hide the latency of each */
#define TILE_ROWS 16       /* rows that are made before they are copied or read out */
#define TASK_ROWS 256      /* for features and readouts */
#define GRAM_TASK_ROWS 2048 /* rows that are added up in `real` before they reach the total */

/* An array of float or double, with steps in bytes. It need not be aligned. */
typedef struct {
    const char *data;
    int64_t rows, columns, row_step, column_step, item_bytes;
} Matrix;

/* `table` has `stride` columns, placed as in A. Its rows are w (1 + d), gain, slope and offset. */
typedef struct {
    int64_t d, linear, width, stride, function;
    double sharpness;
    const int64_t *columns; /* those of X that make z, or null for all */
    const double *centre, *gain;
    const real *table;
} Layer;

typedef struct {
    const Layer *layer;
    const Matrix *X, *Y, *weights;
    const real *coef;
    void *out;
    int64_t count, out_step;
} Job;

INLINE double entry(const char *address, int64_t item_bytes) {
    float narrow;
    double wide;
    if (item_bytes == 4) return memcpy(&narrow, address, 4), narrow;
    return memcpy(&wide, address, 8), wide;
}

INLINE double at(const Matrix *m, int64_t row, int64_t column) {
    return entry(m->data + row * m->row_step + column * m->column_step, m->item_bytes);
}

INLINE int64_t panels_of(int64_t columns) { return round_up(columns, LANES) / LANES; }
INLINE int64_t input_step(const Layer *layer) { return round_up(1 + layer->d, LANES); }

/* Rows of [1, z], padded with zeros to whole vectors and strips.
 *
 * The subtraction is in double whatever `real` is, or a large offset would take every digit.
 */
static void standardise(const Layer *layer, const Matrix *X, int64_t first, int rows,
                        real *restrict inputs) {
    const double *restrict centre = layer->centre, *restrict gain = layer->gain;
    int64_t d = layer->d, step = input_step(layer);
    int plain = !layer->columns && X->item_bytes == 8 && X->column_step == 8;
    memset(inputs, 0, round_up(rows, STRIP) * step * sizeof(real));
    for (int r = 0; r < rows; r++, inputs += step) {
        const char *row = X->data + (first + r) * X->row_step;
        inputs[0] = 1;
        if (plain) {
            __builtin_prefetch(row + 2 * TILE_ROWS * X->row_step);
            for (int64_t j = 0; j < d; j++)
                inputs[1 + j] = (entry(row + 8 * j, 8) - centre[j]) * gain[j];
        } else {
            for (int64_t j = 0; j < d; j++) {
                int64_t column = layer->columns ? layer->columns[j] : j;
                inputs[1 + j] = (at(X, first + r, column) - centre[j]) * gain[j];
            }
        }
    }
}

/* The cut-offs are those of the array versions, in features/_activations.py and _kernels.py. */
INLINE vec activate(const int function, vec v) {
    const vec zero = splat(0);
    switch (function) {
    case SIGMOID: return vsigmoid(vclip(v, EXP_FLOOR, -EXP_FLOOR));
    case RELU: return vmax(v, zero);
    case SOFTPLUS: return vsoftplus(v);
    case ELU: return vmax(v, vexp_within(vclip(v, EXP_FLOOR, 0)) - R(1));
    case TANH: return R(1) - R(2) / (R(1) + vexp(v + v));
    case BEND: return vclip(v, 0, 1) * (v - R(0.5) * vclip(v, 0, 1));
    case GAUSSIAN: return vexp_within(-vclip(v, 0, -EXP_FLOOR));
    case MULTIQUADRIC: return vsqrt(R(1) + vmax(v, zero));
    case INVERSE_QUADRATIC: return R(1) / (R(1) + vmax(v, zero));
    default: v = vmax(v, splat(R(1e-20))); return R(0.5) * v * vlog(v);
    }
}

INLINE void fill_units(const int function, const Layer *layer, const real *inputs, int rows,
                       vec *out, int64_t row_step, int64_t panel_step) {
    const int64_t d = layer->d, step = input_step(layer), stride = layer->stride / LANES;
    const int radial = function >= GAUSSIAN;
    real norms[GRAM_ROWS];
    for (int r = 0; radial && r < round_up(rows, STRIP); r++) {
        real sum = 0;
        for (int64_t j = 0; j <= d; j++) sum += inputs[r * step + j] * inputs[r * step + j];
        norms[r] = R(layer->sharpness) * sum;
    }
    for (int64_t k = (1 + layer->linear) / LANES; k < panels_of(layer->width); k++) {
        const vec *w = (const vec *)layer->table + k, *last = w + d * stride;
        const vec gain = last[stride], slope = last[2 * stride], offset = last[3 * stride];
        for (int r = 0; r < rows; r += STRIP) {
            const real *z = inputs + r * step;
            vec v[STRIP], *into = out + k * panel_step + r * row_step;
            UNROLL for (int i = 0; i < STRIP; i++) v[i] = w[0];
            for (int64_t j = 1; j <= d; j++) {
                UNROLL for (int i = 0; i < STRIP; i++) v[i] += w[j * stride] * z[i * step + j];
            }
            UNROLL for (int i = 0; i < STRIP; i++) {
                vec argument = v[i];
                if (radial) argument += norms[r + i];
                into[i * row_step] = gain * activate(function, argument) + (slope * v[i] + offset);
            }
        }
    }
}

INLINE mask first_lanes(int64_t count) {
    whole lanes[LANES];
    mask chosen;
    for (int i = 0; i < LANES; i++) lanes[i] = i < count ? -1 : 0;
    return memcpy(&chosen, lanes, sizeof chosen), chosen;
}

/* Up to GRAM_ROWS rows of A. Panel k of row r goes to out[r row_step + k panel_step].
 *
 * `out` and `inputs` need room for whole strips. Columns past the width are left at zero.
 */
__attribute__((noinline)) static void fill(const Job *job, int64_t first, int rows, real *inputs,
                                           vec *out, int64_t row_step, int64_t panel_step) {
    const Layer *layer = job->layer;
    const int64_t head = 1 + layer->linear, step = input_step(layer);
    const int has_units = layer->width > head;
    standardise(layer, job->X, first, rows, inputs);
#define CASE(name) case name: fill_units(name, layer, inputs, rows, out, row_step, panel_step); break;
    if (has_units) switch (layer->function) {
        CASE(SIGMOID) CASE(RELU) CASE(SOFTPLUS) CASE(ELU) CASE(TANH) CASE(BEND)
        CASE(GAUSSIAN) CASE(MULTIQUADRIC) CASE(INVERSE_QUADRATIC) CASE(THIN_PLATE)
    }
    for (int64_t k = 0; k < panels_of(head); k++) {
        mask linear = first_lanes(head - k * LANES);
        int shared = has_units && (k + 1) * LANES > head;
        for (int r = 0; r < rows; r++) {
            vec *into = out + r * row_step + k * panel_step;
            *into = pick(linear, ((const vec *)(inputs + r * step))[k], shared ? *into : splat(0));
        }
    }
    /* An infinite input has left 0 * infinity there. */
    int64_t k = layer->width / LANES;
    mask inside = first_lanes(layer->width % LANES);
    for (int r = 0; has_units && layer->width % LANES && r < rows; r++) {
        vec *into = out + r * row_step + k * panel_step;
        *into = pick(inside, *into, splat(0));
    }
}

typedef void TileStep(const Job *job, int64_t first, int rows, const vec *tile, int64_t panels);

INLINE void by_tile(const Job *job, int64_t task, vec *tile, TileStep *use) {
    int64_t panels = panels_of(job->layer->width), stop = least(job->X->rows, (task + 1) * TASK_ROWS);
    for (int64_t first = task * TASK_ROWS; first < stop; first += TILE_ROWS) {
        int rows = least(TILE_ROWS, stop - first);
        fill(job, first, rows, (real *)(tile + TILE_ROWS * panels), tile, panels, 1);
        use(job, first, rows, tile, panels);
    }
}

static int run_tiles(const Job *job, int64_t threads, Step *work) {
    size_t row = panels_of(job->layer->width) * sizeof(vec) + input_step(job->layer) * sizeof(real);
    int64_t tasks = round_up(job->X->rows, TASK_ROWS) / TASK_ROWS;
    return run_tasks(job, tasks, threads, TILE_ROWS * row, 0, work, NULL);
}

static void copy_out(const Job *job, int64_t first, int rows, const vec *tile, int64_t panels) {
    for (int r = 0; r < rows; r++) {
        const real *from = (const real *)(tile + r * panels) + job->layer->width - job->count;
        memcpy((real *)job->out + (first + r) * job->out_step, from, job->count * sizeof(real));
    }
}

static void copy_task(const void *job, int64_t task, void *scratch) {
    by_tile(job, task, scratch, copy_out);
}

/* The last `count` columns of A, into rows of `out` that are `out_step` elements apart. */
EXPORT int TYPED(layer_features)(const Layer *layer, const Matrix *X, real *out, int64_t count,
                                 int64_t out_step, int64_t threads) {
    Job job = {layer, X, .out = out, .count = count, .out_step = out_step};
    return run_tiles(&job, threads, copy_task);
}

static void read_out(const Job *job, int64_t first, int rows, const vec *tile, int64_t panels) {
    for (int64_t target = 0; target < job->count; target++) {
        const vec *coef = (const vec *)(job->coef + target * job->layer->stride);
        for (int r = 0; r < rows; r += LANES) {
            vec sums[LANES] = {0};
            for (int64_t k = 0; k < panels; k++) {
                UNROLL for (int i = 0; i < LANES; i++)
                    sums[i] += coef[k] * tile[least(r + i, rows - 1) * panels + k];
            }
            vec values = lane_sums(sums);
            real *out = (real *)job->out + (first + r) * job->count + target;
            for (int i = 0; i < least(LANES, rows - r); i++) out[i * job->count] = values[i];
        }
    }
}

static void read_task(const void *job, int64_t task, void *scratch) {
    by_tile(job, task, scratch, read_out);
}

/* out (rows, count) = A coef', where `coef` is (count, stride) and padded with zeros. */
EXPORT int TYPED(layer_readout)(const Layer *layer, const Matrix *X, const real *coef,
                                int64_t count, real *out, int64_t threads) {
    Job job = {layer, X, .coef = coef, .out = out, .count = count};
    return run_tiles(&job, threads, read_task);
}

static void gram_task(const void *shared, int64_t task, void *scratch) {
    const Job *job = shared;
    const int64_t width = job->layer->width, panels = panels_of(job->count);
    vec *sum = scratch, *block = sum + panels * panels * LANES;
    int64_t stop = least(job->X->rows, (task + 1) * GRAM_TASK_ROWS);
    for (int64_t first = task * GRAM_TASK_ROWS; first < stop; first += GRAM_ROWS) {
        int rows = least(GRAM_ROWS, stop - first);
        fill(job, first, rows, (real *)(block + panels * GRAM_ROWS), block, 1, GRAM_ROWS);
        for (int64_t j = width; j < job->count; j++) {
            real *column = (real *)(block + j / LANES * GRAM_ROWS) + j % LANES;
            for (int r = 0; r < rows; r++) column[r * LANES] = at(job->Y, first + r, j - width);
        }
        if (job->weights) {
            real roots[GRAM_ROWS];
            for (int r = 0; r < rows; r++) roots[r] = __builtin_sqrt(at(job->weights, first + r, 0));
            for (int64_t k = 0; k < panels; k++)
                for (int r = 0; r < rows; r++) block[k * GRAM_ROWS + r] *= roots[r];
        }
        gram_add(block, rows, job->count, sum);
    }
}

static void merge_task(const void *shared, int64_t task, void *scratch) {
    const Job *job = shared;
    gram_merge(scratch, job->count, job->out);
}

/* Add B' diag(weights) B to the symmetric `total`, where B = [A, Y]. Y and weights may be null. */
EXPORT int TYPED(layer_gram)(const Layer *layer, const Matrix *X, const Matrix *Y,
                             const Matrix *weights, double *total, int64_t threads) {
    Job job = {layer, X, Y, weights, .out = total, .count = layer->width + (Y ? Y->columns : 0)};
    int64_t panels = panels_of(job.count), tasks = round_up(X->rows, GRAM_TASK_ROWS) / GRAM_TASK_ROWS;
    size_t zeroed = panels * (panels * LANES + GRAM_ROWS) * sizeof(vec);
    size_t bytes = zeroed + GRAM_ROWS * input_step(layer) * sizeof(real);
    if (run_tasks(&job, tasks, threads, bytes, zeroed, gram_task, merge_task)) return 1;
    gram_mirror(total, job.count);
    return 0;
}
