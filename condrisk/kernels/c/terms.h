/* The terms of the default learner on one tile: forward to the value, and back to the parameters.
 *
 * The formulas are those of the array versions in learners/forms.
 */
#ifndef CONDRISK_TERMS_H
#define CONDRISK_TERMS_H

#include "tile.h"

enum { AFFINE, HINGES, QUADRATIC, NET, EXTREME, INTERACTIONS };
#define MOST_LAYERS 4

/* Mirrors kernels/_forms.py. `sizes` and `constants` are explained there. */
typedef struct {
    int64_t kind, inputs, projected, depth, sizes[MOST_LAYERS];
    const int64_t *columns; /* null for the leading ones */
    const double *constants;
} Term;

/* What a term takes up: parameters, those with dense curvature, coefficients, sums and strips. */
typedef struct {
    int64_t parameters, dense, coefficients, sums, strips;
} Extent;

/* Where a term's derivatives go. With a `jacobian`, they are written there row by row. Otherwise
 * they are added to `sums`, which then hold a vector for each coefficient. */
typedef struct {
    vec *sums;
    Strip *jacobian;
} Sink;

INLINE int has_hinges(const Term *term) { return term->kind == HINGES || term->kind == INTERACTIONS; }
INLINE int64_t splines_of(const Term *term) { return term->inputs / (term->kind == INTERACTIONS ? 2 : 1); }

static Extent extent_of(const Term *term) {
    int64_t k = term->inputs;
    Extent e = {0, 0, 0, 0, k + 1}; /* the chosen inputs, then a strip of ones */
    switch (term->kind) {
    case AFFINE: e.parameters = 1 + k; break;
    case INTERACTIONS:
    case HINGES: e.parameters = splines_of(term) * term->sizes[0], e.strips += e.parameters; break;
    case EXTREME: e.parameters = 2 * k + 1, e.strips += 2 * k + 1; break;
    case QUADRATIC: return (Extent){k * (k + 1) / 2, k, 2 * k * k + 1, k * k + 1, 2 * k + 1};
    case NET:
        for (int layer = 0; layer < term->depth; k = term->sizes[layer++]) {
            e.parameters += term->sizes[layer] * (k + 1);
            e.strips += 3 * term->sizes[layer] + 1;
        }
        e.parameters += k;
    }
    e.dense = e.sums = e.parameters;
    e.coefficients = e.parameters * (has_hinges(term) ? 3 : 1);
    return e;
}

/* The place of the pair i <= j among a quadratic's parameters: squares first, then row by row. */
INLINE int64_t pair(int64_t i, int64_t j, int64_t k) {
    return i == j ? i : k + i * (2 * k - i - 1) / 2 + j - i - 1;
}

/* a = w' a w, or w a w' if `outward`, for symmetric a. All three are (k, k). */
static void conjugate(double *restrict a, const double *restrict w, double *restrict spare,
                      int64_t k, int outward) {
    for (int half = 0; half < 2; half++) {
        memset(spare, 0, k * k * sizeof(double));
        for (int64_t i = 0; i < k; i++)
            for (int64_t m = 0; m < k; m++) {
                double weight = outward ? w[i * k + m] : w[m * k + i];
                for (int64_t j = 0; j < k; j++) spare[i * k + j] += weight * a[m * k + j];
            }
        for (int64_t i = 0; i < k; i++)
            for (int64_t j = 0; j < k; j++) a[i * k + j] = spare[j * k + i];
    }
}

/* The numbers that a tile needs. A quadratic's whitening is folded in here, and not row by row. */
static void set_coefficients(const Term *term, const double *theta, real *out, double *spare) {
    int64_t k = term->inputs, size = extent_of(term).parameters;
    if (has_hinges(term)) {
        for (int64_t h = 0; h < size; h++) {
            out[3 * h] = term->constants[3 * h], out[3 * h + 1] = term->constants[3 * h + 1];
            out[3 * h + 2] = term->constants[3 * h + 2] * theta[h];
        }
    } else if (term->kind == QUADRATIC) {
        double trace = 0;
        for (int64_t i = 0; i < k; i++) {
            trace += spare[i * k + i] = theta[i];
            for (int64_t j = 0; j < i; j++) spare[i * k + j] = spare[j * k + i] = theta[pair(j, i, k)] / 2;
        }
        conjugate(spare, term->constants, spare + k * k, k, 0);
        for (int64_t i = 0; i < k; i++)
            for (int64_t j = 0; j < k; j++) out[i * k + j] = spare[i * k + j] * (j < i ? 2 : j == i);
        out[k * k] = -trace;
        for (int64_t i = 0; i < k * k; i++) out[k * k + 1 + i] = term->constants[i];
    } else {
        for (int64_t i = 0; i < size; i++) out[i] = theta[i];
    }
}

/* From the total of a term's sums, which it may spoil, to the gradient in its parameters. */
static void get_gradient(const Term *term, double *sums, double *gradient, double *spare) {
    int64_t k = term->inputs, size = extent_of(term).parameters;
    if (term->kind != QUADRATIC) {
        for (int64_t i = 0; i < size; i++)
            gradient[i] = sums[i] * (has_hinges(term) ? term->constants[3 * i + 2] : 1);
        return;
    }
    for (int64_t i = 0; i < k; i++)
        for (int64_t j = 0; j < i; j++) sums[j * k + i] = sums[i * k + j];
    conjugate(sums, term->constants, spare, k, 1);
    for (int64_t i = 0; i < k; i++)
        for (int64_t j = i; j < k; j++) gradient[pair(i, j, k)] = sums[i * k + j] - (i == j) * sums[k * k];
}

/* x + sqrt(x^2 + 1) - 1, and its slope. */
INLINE vec smooth_ramp(vec x, vec *slope) {
    vec square = x * x + R(1), inverse = vrsqrt(square);
    *slope = x * inverse + R(1);
    return square * inverse + (x - R(1));
}

/* The term's inputs and a strip of ones. `z` ends in such a strip, after its `d` columns. */
INLINE Strip *inputs_of(const Term *term, Strip *z, int64_t d, Strip *own) {
    int as_they_are = !term->columns && (term->inputs == d || term->kind != NET);
    return as_they_are ? z : own;
}

/* A net's layer holds its outputs, a strip of ones, its slopes, and room for the way back. */
static void net_forward(const Term *term, const real *c, Strip *in, Strip *out, Strip value) {
    int64_t k = term->inputs;
    for (int layer = 0; layer < term->depth; layer++) {
        int64_t units = term->sizes[layer];
        Strip *slopes = out + units + 1;
        multiply((Matrix){c, k + 1, 1}, in, k + 1, out, units, 0);
        if (layer || !term->projected)
            for (int64_t u = 0; u < units; u++) EACH(v) out[u][v] = smooth_ramp(out[u][v], &slopes[u][v]);
        EACH(v) out[units][v] = splat(1);
        c += units * (k + 1), in = out, out += 3 * units + 1, k = units;
    }
    for (int64_t u = 0; u < k; u++) EACH(v) value[v] += c[u] * in[u][v];
}

INLINE void hinges_forward(const Term *term, const real *c, Strip *in, Strip *work, Strip sum,
                           const int gated) {
    int64_t splines = splines_of(term), count = term->sizes[0];
    for (int64_t j = 0; j < splines; j++) {
        Strip input, gate;
        EACH(v) input[v] = in[j][v];
        if (gated) EACH(v) gate[v] = in[splines + j][v] - R(term->constants[3 * splines * count + j]);
        for (int64_t h = 0; h < count; h++, c += 3, work++) {
            real gain = c[0], offset = c[1], weight = c[2];
            EACH(v) {
                vec x = input[v] * gain + offset, bend = vmax(R(0.5) - vabs(x), splat(0));
                bend *= bend;
                vec hinge = bend * bend + vmax(x, splat(0));
                if (gated) hinge *= gate[v];
                sum[v] += weight * ((*work)[v] = hinge);
            }
        }
    }
}

static void forward(const Term *term, const real *c, Strip *z, int64_t d, Strip *own, Strip value) {
    int64_t k = term->inputs;
    Strip *in = inputs_of(term, z, d, own), *work = own + k + 1, sum;
    if (in == own) {
        for (int64_t j = 0; j < k; j++) EACH(v) own[j][v] = z[term->columns ? term->columns[j] : j][v];
        EACH(v) own[k][v] = splat(1);
    }
    EACH(v) sum[v] = value[v];
    switch (term->kind) {
    case AFFINE:
        EACH(v) sum[v] += c[0];
        for (int64_t j = 0; j < k; j++) EACH(v) sum[v] += c[1 + j] * in[j][v];
        break;
    case HINGES: hinges_forward(term, c, in, work, sum, 0); break;
    case INTERACTIONS: hinges_forward(term, c, in, work, sum, 1); break;
    case QUADRATIC:
        multiply((Matrix){c, k, 1}, in, k, work, k, 1);
        EACH(v) sum[v] += c[k * k];
        for (int64_t j = 0; j < k; j++) EACH(v) sum[v] += work[j][v] * in[j][v];
        break;
    case NET: net_forward(term, c, in, work, value); return;
    case EXTREME: /* leaves its Jacobian in `work` */
        for (int v = 0; v < VECTORS; v++) {
            vec top = splat(R(-__builtin_inf())), total = splat(0);
            for (int64_t j = 0; j < k; j++) top = vmax(work[j][v] = c[j] * in[j][v] + c[k + j], top);
            for (int64_t j = 0; j < k; j++) total += work[j][v] = vexp(vmax(work[j][v] - top, splat(-40)));
            vec size = c[2 * k] / total;
            for (int64_t j = 0; j < k; j++) work[j][v] = (work[k + j][v] = work[j][v] * size) * in[j][v];
            sum[v] += c[2 * k] * (work[2 * k][v] = top + vlog(total));
        }
    }
    EACH(v) value[v] = sum[v];
}

/* The derivatives left[i] right[j], from the term's place `at` on. */
static void emit(Sink sink, int64_t at, Strip *left, int64_t lefts, Strip *right, int64_t rights) {
    if (!sink.jacobian && lefts == 1) {
        Strip held;
        EACH(v) held[v] = (*left)[v];
        for (int64_t j = 0; j < rights; j++) {
            vec sum = sink.sums[at + j];
            EACH(v) sum += held[v] * right[j][v];
            sink.sums[at + j] = sum;
        }
        return;
    }
    if (!sink.jacobian) {
        add_products(left, lefts, right, rights, sink.sums + at, 0);
        return;
    }
    for (int64_t i = 0; i < lefts; i++)
        for (int64_t j = 0; j < rights; j++, at++) EACH(v) sink.jacobian[at][v] = left[i][v] * right[j][v];
}

static void net_backward(const Term *term, const real *c, Strip *in, Strip *work, Strip *seed,
                         Sink sink) {
    Strip *outputs[MOST_LAYERS + 1] = {in};
    int64_t widths[MOST_LAYERS + 1] = {term->inputs}, starts[MOST_LAYERS + 1] = {0}, depth = term->depth;
    for (int layer = 0; layer < depth; layer++) {
        widths[layer + 1] = term->sizes[layer], outputs[layer + 1] = work;
        starts[layer + 1] = starts[layer] + widths[layer + 1] * (widths[layer] + 1);
        work += 3 * widths[layer + 1] + 1;
    }
    emit(sink, starts[depth], seed, 1, outputs[depth], widths[depth]);
    Strip *above = seed;
    for (int64_t layer = depth, count = 1; layer > 0; count = widths[layer--]) {
        int64_t units = widths[layer];
        Strip *slopes = outputs[layer] + units + 1, *back = slopes + units;
        multiply((Matrix){c + starts[layer], 1, units + 1}, above, count, back, units, 0);
        if (layer > 1 || !term->projected)
            for (int64_t u = 0; u < units; u++) EACH(v) back[u][v] *= slopes[u][v];
        emit(sink, starts[layer - 1], back, units, outputs[layer - 1], widths[layer - 1] + 1);
        above = back;
    }
}

/* `seed` times the derivatives in the parameters, after `forward`. */
static void backward(const Term *term, const real *c, Strip *z, int64_t d, Strip *own, Strip *seed,
                     Sink sink) {
    int64_t k = term->inputs, hinges = splines_of(term) * term->sizes[0];
    Strip *in = inputs_of(term, z, d, own), *work = own + k + 1;
    switch (term->kind) {
    case AFFINE:
        emit(sink, 0, seed, 1, z + d, 1);
        emit(sink, 1, seed, 1, in, k);
        break;
    case INTERACTIONS:
    case HINGES:
        emit(sink, 0, seed, 1, work, hinges);
        for (int64_t h = 0; sink.jacobian && h < hinges; h++)
            EACH(v) sink.jacobian[h][v] *= R(term->constants[3 * h + 2]);
        break;
    case QUADRATIC:
        if (sink.jacobian) { /* the squares are dense, and the cross terms go to the sums */
            multiply((Matrix){c + k * k + 1, k, 1}, in, k, work, k, 0);
            for (int64_t j = 0; j < k; j++)
                EACH(v) sink.jacobian[j][v] = (work[j][v] *= work[j][v] * (*seed)[v]) - (*seed)[v];
            add_products(work, k, work, k, sink.sums, 1);
        } else {
            for (int64_t j = 0; j < k; j++) EACH(v) work[j][v] = in[j][v] * (*seed)[v];
            add_products(work, k, in, k, sink.sums, 1);
            emit(sink, k * k, seed, 1, z + d, 1);
        }
        break;
    case NET: net_backward(term, c, in, work, seed, sink); break;
    case EXTREME: emit(sink, 0, seed, 1, work, 2 * k + 1);
    }
}

#endif
