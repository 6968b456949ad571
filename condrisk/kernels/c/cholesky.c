/* Cholesky's factor of a small matrix, its solves, and the diagonal of the inverse.
 *
 * LAPACK's result depends on its number of threads, and at a few hundred rows those threads cost
 * more than they bring. Matrices here are (order, order), for an order that is the size rounded up
 * to a multiple of 16; the padding is an identity.
 */
#include "simd.h"
#include "tasks.h"

#define BAND (REGISTERS == 32 ? 8 : 4)

/* x[i + r, columns j on] -= the sum over k of u[k, i + r] x[k, columns j on]. */
INLINE void subtract_patch(const real *u, real *x, int64_t order, int64_t i, int64_t j, int64_t first,
                           const int count) {
    vec patch[BAND][3] = {0};
    for (int64_t k = first; k < i; k++) {
        UNROLL for (int r = 0; r < BAND; r++) {
            UNROLL for (int v = 0; v < count; v++)
                patch[r][v] += u[k * order + i + r] * ((vec *)(x + k * order + j))[v];
        }
    }
    UNROLL for (int r = 0; r < BAND; r++) {
        UNROLL for (int v = 0; v < count; v++) ((vec *)(x + (i + r) * order + j))[v] -= patch[r][v];
    }
}

/* Rows i to i + BAND of the x that solves u'x = x, in columns `from` to `to`, given the rows above.
 * If x is u, this factorises. Otherwise x is lower triangular. Returns whether pivots were positive. */
static int solve_band(real *u, real *x, int64_t order, int64_t i, int64_t from, int64_t to) {
    for (int64_t j = from; j < to; j += 3 * LANES) {
        int64_t first = x == u ? 0 : j;
        switch ((to - j) / LANES) {
        case 1: subtract_patch(u, x, order, i, j, first, 1); break;
        case 2: subtract_patch(u, x, order, i, j, first, 2); break;
        default: subtract_patch(u, x, order, i, j, first, 3);
        }
    }
    for (int64_t r = i; r < i + BAND; r++) {
        real pivot = u[r * order + r];
        if (!(pivot > 0 && pivot < R(__builtin_inf()))) return 0;
        real gain = 1 / (x == u ? vsqrt(splat(pivot))[0] : pivot);
        for (int64_t j = from; j < to; j += LANES) *(vec *)(x + r * order + j) *= gain;
        for (int64_t j = from; x == u && j < r; j++) u[r * order + j] = 0;
        for (int64_t below = r + 1; below < i + BAND; below++) {
            real weight = u[r * order + below];
            for (int64_t j = from; j < to; j += LANES)
                *(vec *)(x + below * order + j) -= weight * *(vec *)(x + r * order + j);
        }
    }
    return 1;
}

typedef struct {
    int64_t size;
    const double *matrix, *diagonal;
    real *u;
    double *out;
} Job;

static void factorise(const void *given, int64_t task, void *scratch) {
    const Job *job = given;
    int64_t size = job->size, order = round_up(size, 16);
    real *u = job->u;
    for (int64_t i = 0; i < order; i++) {
        memset(u + i * order, 0, order * sizeof(real));
        for (int64_t j = i + 1; j < size; j++) u[i * order + j] = job->matrix[i * size + j];
        u[i * order + i] = i < size ? job->diagonal[i] : 1;
    }
    *job->out = 1;
    for (int64_t i = 0; i < order && *job->out; i += BAND)
        *job->out = solve_band(u, u, order, i, i / LANES * LANES, order);
}

/* Each task is some columns of the inverse of u', and their sums of squares. */
#define TASK_COLUMNS 48

static void invert(const void *given, int64_t task, void *scratch) {
    const Job *job = given;
    int64_t order = round_up(job->size, 16), from = task * TASK_COLUMNS;
    int64_t to = least(from + TASK_COLUMNS, order);
    real *x = scratch;
    for (int64_t i = from; i < order; i++)
        for (int64_t j = from; j < to; j++) x[i * order + j] = i == j;
    for (int64_t i = from; i < order; i += BAND) solve_band(job->u, x, order, i, from, to);
    for (int64_t j = from; j < to; j += LANES) {
        vec sum = splat(0);
        for (int64_t i = j; i < order; i++) sum += *(vec *)(x + i * order + j) * *(vec *)(x + i * order + j);
        for (int k = 0; k < LANES && j + k < job->size; k++) job->out[j + k] = sum[k];
    }
}

/* The upper u with u'u = `matrix`, (size, size), but for its `diagonal`. `positive` says if it was. */
EXPORT int TYPED(cholesky)(int64_t size, const double *matrix, const double *diagonal, real *u,
                           double *positive) {
    return run_tasks(&(Job){size, matrix, diagonal, u, positive}, 1, 1, 0, 0, factorise, NULL);
}

EXPORT int TYPED(inverse_diagonal)(int64_t size, real *u, double *out, int64_t threads) {
    int64_t order = round_up(size, 16), tasks = (order + TASK_COLUMNS - 1) / TASK_COLUMNS;
    return run_tasks(&(Job){size, NULL, NULL, u, out}, tasks, order > 256 ? threads : 1,
                     order * order * sizeof(real), 0, invert, NULL);
}

/* x = (u'u)^-1 x, for x of length `order`. */
EXPORT int TYPED(cholesky_solve)(int64_t order, const real *u, real *x) {
    for (int64_t i = 0; i < order; i++) {
        const real *row = u + i * order;
        real solved = x[i] / row[i];
        for (int64_t j = i / LANES * LANES; j < order; j += LANES) *(vec *)(x + j) -= solved * *(vec *)(row + j);
        x[i] = solved;
    }
    for (int64_t i = order - 1; i >= 0; i--) {
        const real *row = u + i * order;
        real rest = x[i];
        vec known = splat(0);
        x[i] = 0;
        for (int64_t j = order - LANES; j + LANES > i; j -= LANES) known += *(vec *)(x + j) * *(vec *)(row + j);
        for (int half = LANES / 2; half; half /= 2)
            known = INTERLEAVE(known, known, 0) + INTERLEAVE(known, known, LANES / 2);
        x[i] = (rest - known[0]) / row[i];
    }
    return 0;
}
