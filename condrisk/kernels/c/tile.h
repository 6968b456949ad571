/* Arithmetic on a tile of rows, which is small enough to stay in the cache through a whole pass.
 *
 * A `Strip` is one quantity on the tile's rows, so the lanes of a vector are rows.
 */
#ifndef CONDRISK_TILE_H
#define CONDRISK_TILE_H

#include "simd.h"

#ifndef TILE
#define TILE 64
#endif
#define VECTORS (TILE / LANES)
#define EACH(v) UNROLL for (int v = 0; v < VECTORS; v++)

typedef vec Strip[VECTORS];

/* Patches of results that fit in the registers beside their operands. */
#define PATCH_VECTORS (REGISTERS == 32 ? 4 : 2)
#define PATCH_STRIPS (REGISTERS == 32 ? 4 : 2)

/* Strips from a whole tile of a row-major matrix. It reads up to LANES numbers past the last. */
static void load_strips(const real *rows, int64_t columns, Strip *strips) {
    for (int v = 0; v < VECTORS; v++) {
        for (int64_t j = 0; j < columns; j += LANES) {
            vec square[LANES];
            const real *corner = rows + v * LANES * columns + j;
            UNROLL for (int r = 0; r < LANES; r++) {
                square[r] = *(const vec *)(corner + r * columns);
                __builtin_prefetch(corner + (r + TILE) * columns, 0, 2);
            }
            transpose(square);
            UNROLL for (int k = 0; k < LANES; k++) strips[j + k][v] = square[k];
        }
    }
}

/* Entry (i, j) is first[i * down + j * across]. */
typedef struct {
    const real *first;
    int64_t down, across;
} Matrix;

INLINE void multiply_patch(Matrix m, Strip *in, int64_t inputs, const int count, Strip *out) {
    for (int from = 0; from < VECTORS; from += PATCH_VECTORS) {
        vec patch[4][PATCH_VECTORS] = {0};
        for (int64_t j = 0; j < inputs; j++) {
            UNROLL for (int i = 0; i < count; i++) {
                real weight = m.first[i * m.down + j * m.across];
                UNROLL for (int v = 0; v < PATCH_VECTORS; v++) patch[i][v] += weight * in[j][from + v];
            }
        }
        UNROLL for (int i = 0; i < count; i++) {
            UNROLL for (int v = 0; v < PATCH_VECTORS; v++) out[i][from + v] = patch[i][v];
        }
    }
}

/* out = m in. If `lower`, m is taken to be zero above its diagonal. */
static void multiply(Matrix m, Strip *in, int64_t inputs, Strip *out, int64_t outputs, int lower) {
    for (int64_t i = 0; i < outputs; i += 4, m.first += 4 * m.down) {
        int64_t used = lower ? least(i + 4, inputs) : inputs;
        switch (outputs - i) {
        case 1: multiply_patch(m, in, used, 1, out + i); break;
        case 2: multiply_patch(m, in, used, 2, out + i); break;
        case 3: multiply_patch(m, in, used, 3, out + i); break;
        default: multiply_patch(m, in, used, 4, out + i);
        }
    }
}

INLINE void products_patch(Strip *left, const int height, Strip *right, const int width, vec *sums,
                           int64_t stride) {
    vec patch[PATCH_STRIPS][4];
    UNROLL for (int i = 0; i < height; i++) {
        UNROLL for (int j = 0; j < width; j++) patch[i][j] = sums[i * stride + j];
    }
    _Pragma("GCC unroll 1") for (int v = 0; v < VECTORS; v++) {
        UNROLL for (int i = 0; i < height; i++) {
            UNROLL for (int j = 0; j < width; j++) patch[i][j] += left[i][v] * right[j][v];
        }
    }
    UNROLL for (int i = 0; i < height; i++) {
        UNROLL for (int j = 0; j < width; j++) sums[i * stride + j] = patch[i][j];
    }
}

INLINE void products_band(Strip *left, const int height, Strip *right, int64_t rights, vec *sums,
                          int64_t stride) {
    for (int64_t j = 0; j < rights; j += 4) {
        switch (rights - j) {
        case 1: products_patch(left, height, right + j, 1, sums + j, stride); break;
        case 2: products_patch(left, height, right + j, 2, sums + j, stride); break;
        case 3: products_patch(left, height, right + j, 3, sums + j, stride); break;
        default: products_patch(left, height, right + j, 4, sums + j, stride);
        }
    }
}

/* sums[i rights + j] += left[i] right[j], lane by lane. If `lower`, only j <= i is sure to be. */
static void add_products(Strip *left, int64_t lefts, Strip *right, int64_t rights, vec *sums,
                         int lower) {
    int64_t i = 0;
    for (; i + PATCH_STRIPS <= lefts; i += PATCH_STRIPS) {
        int64_t used = lower ? i + PATCH_STRIPS : rights;
        products_band(left + i, PATCH_STRIPS, right, used, sums + i * rights, rights);
    }
    for (; i < lefts; i++)
        products_band(left + i, 1, right, lower ? i + 1 : rights, sums + i * rights, rights);
}

#endif
