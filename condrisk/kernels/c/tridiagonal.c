/* Householder's reduction of a symmetric matrix to tridiagonal form, as LAPACK's dsytrd leaves it.
 *
 * One pass over the triangle applies a reflection and multiplies by the next one's vector.
 */
#include "simd.h"
#include "tasks.h"

#if BITS == 64

#define HEIGHT (LANES < 4 ? LANES : 4)

/* A -= v w' + w v', then p += A u, from row `first` on. Squares on the diagonal are kept whole. */
static void sweep(real *matrix, int64_t order, int64_t first, const real *v, const real *w,
                  const real *u, real *p) {
    const vec *vs = (const vec *)v, *ws = (const vec *)w, *us = (const vec *)u;
    const int64_t stride = order / LANES;
    for (int64_t i = first / HEIGHT * HEIGHT; i < order; i += HEIGHT) {
        vec *rows = (vec *)matrix + i * stride, dots[HEIGHT] = {0}, vi[HEIGHT], wi[HEIGHT], ui[HEIGHT];
        UNROLL for (int r = 0; r < HEIGHT; r++)
            vi[r] = splat(v[i + r]), wi[r] = splat(w[i + r]), ui[r] = splat(u[i + r]);
        for (int64_t k = i / LANES; k < stride; k++) {
            vec vk = vs[k], wk = ws[k], uk = us[k], mirrored = {0};
            UNROLL for (int r = 0; r < HEIGHT; r++) {
                vec a = rows[r * stride + k] - vi[r] * wk - wi[r] * vk;
                rows[r * stride + k] = a;
                dots[r] += a * uk;
                mirrored += a * ui[r];
            }
            if (k > i / LANES) ((vec *)p)[k] += mirrored;
        }
        UNROLL for (int r = 0; r < HEIGHT; r++) {
            real sum = 0;
            UNROLL for (int lane = 0; lane < LANES; lane++) sum += dots[r][lane];
            p[i + r] += sum;
        }
    }
}

static real dot(const real *a, const real *b, int64_t from, int64_t order) {
    vec sums = {0};
    real sum = 0;
    for (int64_t k = from / LANES; k < order / LANES; k++)
        sums += ((const vec *)a)[k] * ((const vec *)b)[k];
    for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
    return sum;
}

/* `matrix` is (order, order), zero past `size`, and is spoilt. Its entries are at most about 1.
 *
 * Reflection k is I - gains[k] u u', where u is row k of `vectors` after a leading zero; they are
 * (size - 1, size - 1). `work` is (4, order) and zero.
 */
EXPORT int TYPED(tridiagonal)(real *matrix, int64_t size, int64_t order, real *diagonal,
                              real *beside, real *vectors, real *gains, real *work) {
    real *v = work, *w = v + order, *u = w + order, *p = u + order, *swap;
    for (int64_t k = 0; k < size; k++) {
        const real *row = matrix + k * order;
        diagonal[k] = row[k] - 2 * v[k] * w[k];
        if (k + 1 == size) break;
        memset(u, 0, (k + 1) * sizeof(real));
        for (int64_t j = k + 1; j < order; j++) u[j] = row[j] - v[k] * w[j] - w[k] * v[j];
        real lead = u[k + 1];
        u[k + 1] = 0;
        real rest = dot(u, u, k, order), length = __builtin_sqrt(lead * lead + rest);
        int reflect = rest > 1e-200;
        beside[k] = !reflect ? lead : lead > 0 ? -length : length;
        real gain = gains[k] = reflect ? (beside[k] - lead) / beside[k] : 0;
        real scale = reflect ? 1 / (lead - beside[k]) : 0;
        for (int64_t j = k + 2; j < order; j++) u[j] *= scale;
        u[k + 1] = 1;
        memcpy(vectors + k * (size - 1) + k, u + k + 1, (size - 1 - k) * sizeof(real));
        memset(p, 0, order * sizeof(real));
        sweep(matrix, order, k + 1, v, w, u, p);
        memset(p, 0, (k + 1) * sizeof(real));
        real along = R(0.5) * gain * dot(p, u, k, order);
        for (int64_t j = k + 1; j < order; j++) p[j] = gain * (p[j] - along * u[j]);
        swap = v, v = u, u = swap;
        swap = w, w = p, p = swap;
    }
    return 0;
}

#endif
