/* A pass of one of the default learner's forms over rows: a link of a sum of terms, and its loss.
 *
 * Each tile goes through the terms, the link, the loss and back before the next is read.
 */
#include <stdlib.h>

#include "gram.h"
#include "losses.h"
#include "tasks.h"
#include "terms.h"

enum { IDENTITY, CURVE, LOG_MAGNITUDE };
#define MOST_TERMS 6

/* These two mirror kernels/_forms.py. */
typedef struct {
    int64_t count, link, link_units;
    double centre, spread;
    Term terms[MOST_TERMS];
} Form;

typedef struct {
    int64_t n, d;
    const real *inputs, *target, *weights;
    Loss loss;
} Sample;

typedef struct {
    const Form *form;
    const Sample *sample;
    real *values, *slopes;
    double *gram;
    int derivatives;
    /* Where each term begins, then the link, and then the end. */
    Extent at[MOST_TERMS + 2];
    real *coefficients;
    double *sums, *spare, *totals;
    int64_t task_rows;
} Pass;

typedef double wide __attribute__((vector_size(LANES * 8), aligned(8)));

/* One thread's memory. All before `panels` starts at zero, and a merge leaves it so. */
typedef struct {
    wide *totals;
    vec *sums, *gram;
    Strip *jacobian;
    vec *panels;
    Strip *z, *strips;
    real *last_rows, *end;
} Scratch;

INLINE void *take(uintptr_t *next, size_t bytes) {
    return (void *)((*next += round_up(bytes, 64)) - round_up(bytes, 64));
}

static Scratch scratch_at(const Pass *pass, void *memory) {
    Extent all = pass->at[pass->form->count + 1];
    int64_t d = pass->sample->d, dense = pass->gram ? round_up(all.dense, LANES) : 0;
    uintptr_t next = (uintptr_t)memory;
    Scratch s;
    s.totals = take(&next, 3 * sizeof(wide));
    s.sums = take(&next, pass->derivatives * round_up(all.sums, LANES) * sizeof(vec));
    s.gram = take(&next, dense * dense * sizeof(real));
    s.jacobian = take(&next, dense * sizeof(Strip));
    s.panels = take(&next, dense * GRAM_ROWS * sizeof(real));
    s.z = take(&next, round_up(d + 1, LANES) * sizeof(Strip));
    s.strips = take(&next, all.strips * sizeof(Strip));
    s.last_rows = take(&next, (TILE * d + LANES) * sizeof(real));
    s.end = (real *)next;
    return s;
}

/* `count` rows of `width` from `from`, filled up to a tile with copies of the last. */
static void pad(real *tile, const real *from, int64_t count, int64_t width) {
    for (int64_t r = 0; r < TILE; r++)
        memcpy(tile + r * width, from + least(r, count - 1) * width, width * sizeof(real));
}

/* Replaces the sum of the terms by the link's value, and gives its derivatives in that sum and in
 * its own parameters. */
static void link_forward(const Form *form, const real *c, Strip value, Strip chain, Strip *own) {
    int64_t units = form->link_units;
    real gain = 1 / form->spread, centre = form->centre;
    if (form->link == LOG_MAGNITUDE) {
        vec floor = vexp(splat(2 * c[0]));
        EACH(v) {
            vec square = value[v] * value[v] + floor, inverse = R(1) / square;
            chain[v] = value[v] * inverse, own[0][v] = floor * inverse, value[v] = R(0.5) * vlog(square);
        }
        return;
    }
    for (int v = 0; v < VECTORS; v++) {
        vec index = (value[v] - centre) * gain, steepness = splat(0), slope;
        for (int64_t u = 0; u < units; u++) {
            real weight = c[2 * units + u];
            value[v] += weight * (own[2 * units + u][v] = smooth_ramp(c[2 * u] * index + c[2 * u + 1], &slope));
            own[2 * u][v] = (own[2 * u + 1][v] = slope *= weight) * index;
            steepness += c[2 * u] * slope;
        }
        chain[v] = R(1) + steepness * gain;
    }
}

/* The factor of each row's derivatives: its slope, or for a Gram matrix the root of its curvature. */
static void score(const Pass *pass, int64_t row, int64_t count, Strip value, Strip seed, wide *totals) {
    const Sample *sample = pass->sample;
    Strip last_target, last_weights;
    const vec *target = (const vec *)(sample->target + row), *weights = (const vec *)(sample->weights + row);
    if (count < TILE) {
        pad((real *)last_target, (const real *)target, count, 1);
        memset(last_weights, 0, sizeof(Strip));
        memcpy(last_weights, weights, count * sizeof(real));
        target = last_target, weights = last_weights;
    }
    vec sums[3] = {0};
    for (int v = 0; v < VECTORS; v++) {
        RowLoss loss = loss_at(&sample->loss, value[v], target[v]);
        vec slope = loss.slope * weights[v], curvature = loss.curvature * weights[v];
        sums[0] += loss.value * weights[v], sums[1] += slope * slope, sums[2] += curvature;
        seed[v] = pass->gram ? vsqrt(curvature) : slope;
    }
    for (int k = 0; k < 3; k++) totals[k] += __builtin_convertvector(sums[k], wide);
}

INLINE void put(real *out, Strip strip, int64_t count) {
    if (count < TILE) memcpy(out, strip, count * sizeof(real));
    else EACH(v) ((vec *)out)[v] = strip[v];
}

INLINE Sink sink_at(const Pass *pass, const Scratch *s, Extent at) {
    return (Sink){s->sums + at.sums, pass->gram ? s->jacobian + at.dense : NULL};
}

static void run_tile(const Pass *pass, const Scratch *s, int64_t row) {
    const Form *form = pass->form;
    const Extent *at = pass->at, link = at[form->count];
    int64_t d = pass->sample->d, left = pass->sample->n - row, count = least(left, TILE);
    const real *inputs = pass->sample->inputs + row * d, *c = pass->coefficients;
    if (left * d < TILE * d + LANES) {
        pad(s->last_rows, inputs, count, d);
        inputs = s->last_rows;
    }
    load_strips(inputs, d, s->z);
    Strip value, chain, seed;
    EACH(v) s->z[d][v] = splat(1), value[v] = splat(0);
    for (int t = 0; t < form->count; t++)
        forward(&form->terms[t], c + at[t].coefficients, s->z, d, s->strips + at[t].strips, value);
    if (form->link) link_forward(form, c + link.coefficients, value, chain, s->strips + link.strips);
    if (pass->values) put(pass->values + row, value, count);
    if (!pass->sample->target) return;
    score(pass, row, count, value, seed, s->totals);
    if (pass->slopes) put(pass->slopes + row, seed, count);
    if (!pass->derivatives) return;
    if (form->link) {
        int64_t size = at[form->count + 1].parameters - link.parameters;
        emit(sink_at(pass, s, link), 0, &seed, 1, s->strips + link.strips, size);
        EACH(v) seed[v] *= chain[v];
    }
    for (int t = 0; t < form->count; t++)
        backward(&form->terms[t], c + at[t].coefficients, s->z, d, s->strips + at[t].strips, &seed,
                 sink_at(pass, s, at[t]));
}

static void work(const void *job, int64_t task, void *memory) {
    const Pass *pass = job;
    Scratch s = scratch_at(pass, memory);
    int64_t start = task * pass->task_rows, stop = least(start + pass->task_rows, pass->sample->n);
    int64_t dense = pass->at[pass->form->count + 1].dense, held = 0;
    for (int64_t row = start; row < stop; row += TILE) {
        run_tile(pass, &s, row);
        if (!pass->gram) continue;
        for (int64_t j = 0; j < dense; j += LANES)
            for (int v = 0; v < VECTORS; v++) {
                vec square[LANES], *panel = s.panels + j / LANES * GRAM_ROWS + held + v * LANES;
                UNROLL for (int k = 0; k < LANES; k++) square[k] = s.jacobian[j + k][v];
                transpose(square);
                UNROLL for (int k = 0; k < LANES; k++) panel[k] = square[k];
            }
        held += TILE;
        if (held == GRAM_ROWS || row + TILE >= stop) gram_add(s.panels, held, dense, s.gram), held = 0;
    }
}

static void merge(const void *job, int64_t task, void *memory) {
    const Pass *pass = job;
    Scratch s = scratch_at(pass, memory);
    Extent all = pass->at[pass->form->count + 1];
    for (int k = 0; k < 3; k++)
        for (int lane = 0; lane < LANES; lane++) pass->totals[k] += s.totals[k][lane];
    for (int64_t j = 0; pass->derivatives && j < all.sums; j += LANES)
        *(wide *)(pass->sums + j) += __builtin_convertvector(lane_sums(s.sums + j), wide);
    memset(s.totals, 0, (char *)s.gram - (char *)s.totals);
    if (pass->gram) gram_merge(s.gram, all.dense, pass->gram);
}

/* Lays the form out, and returns the memory that its coefficients and sums are in, or null. */
static double *prepare(Pass *pass, const double *theta) {
    const Form *form = pass->form;
    int64_t spare = 0, link = form->link == CURVE ? 3 * form->link_units : form->link == LOG_MAGNITUDE;
    for (int t = 0; t <= form->count; t++) {
        Extent a = pass->at[t], e = {link, link, link, link, link};
        if (t < form->count) e = extent_of(&form->terms[t]);
        pass->at[t + 1] = (Extent){a.parameters + e.parameters, a.dense + e.dense,
                                   a.coefficients + e.coefficients, a.sums + e.sums, a.strips + e.strips};
        spare = greatest(spare, e.coefficients);
    }
    const Extent *at = pass->at, all = at[form->count + 1];
    double *memory = calloc(round_up(all.sums, LANES) + spare + all.coefficients, sizeof(double));
    if (!memory) return NULL;
    pass->sums = memory, pass->spare = memory + round_up(all.sums, LANES);
    pass->coefficients = (real *)(pass->spare + spare);
    for (int t = 0; t < form->count; t++)
        set_coefficients(&form->terms[t], theta + at[t].parameters,
                         pass->coefficients + at[t].coefficients, pass->spare);
    for (int64_t i = 1; i <= link; i++) pass->coefficients[all.coefficients - i] = theta[all.parameters - i];
    return memory;
}

/* One pass at `theta`. Any output may be null, and without a target only `values` is written.
 *
 * values, slopes: (n,), the form and its weighted loss's derivative in it.
 * totals: (3,), to which the loss, the squared slopes and the curvatures are added.
 * derivatives: (parameters,), the loss's gradient. With a `gram`, it begins instead with the
 *     curvature of the parameters that are not dense.
 * gram: (dense, dense) of zeros, for the Gauss-Newton matrix.
 */
EXPORT int TYPED(form_pass)(const Form *form, const Sample *sample, const double *theta, real *values,
                            real *slopes, double *totals, double *derivatives, double *gram,
                            int64_t threads) {
    Pass pass = {form, sample, values, slopes, gram, derivatives != NULL, .totals = totals};
    double *memory = prepare(&pass, theta);
    if (!memory) return 1;
    /* Long enough that a merge costs little, and short enough for a sum in single precision. */
    pass.task_rows = round_up(least(greatest(sample->n / (gram ? 4 : 8), 512), 4096), GRAM_ROWS);
    Scratch sizes = scratch_at(&pass, NULL);
    int failed = run_tasks(&pass, (sample->n + pass.task_rows - 1) / pass.task_rows, threads,
                           (uintptr_t)sizes.end, (uintptr_t)sizes.panels, work, sample->target ? merge : NULL);
    const Extent *at = pass.at, link = at[form->count], all = at[form->count + 1];
    for (int t = 0; derivatives && t < form->count; t++) {
        const Term *term = &form->terms[t];
        double *sums = pass.sums + at[t].sums;
        if (!gram) get_gradient(term, sums, derivatives + at[t].parameters, pass.spare);
        for (int64_t i = 0, k = term->inputs; gram && term->kind == QUADRATIC && i < k; i++)
            for (int64_t j = i + 1; j < k; j++) *derivatives++ = sums[j * k + i];
    }
    if (gram) gram_mirror(gram, all.dense);
    else if (derivatives)
        memcpy(derivatives + link.parameters, pass.sums + link.sums, (all.sums - link.sums) * sizeof(double));
    free(memory);
    return failed;
}
