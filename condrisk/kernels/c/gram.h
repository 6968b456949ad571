/* The lower triangle of a Gram matrix, added up from blocks of rows that are still in the cache.
 *
 * A block is held as panels of LANES columns: panels[k * GRAM_ROWS + r] is columns k LANES and on
 * of row r. Columns past the width must be finite. The sum has round_up(width, LANES) rows and
 * columns, and starts at zero.
 */
#ifndef CONDRISK_GRAM_H
#define CONDRISK_GRAM_H

#include "simd.h"

#define GRAM_ROWS 128
#define GRAM_HEIGHT (REGISTERS == 32 && LANES >= 8 ? 8 : LANES >= 4 ? 4 : 2)

/* `height` rows of the sum by `count` panels, held in registers throughout. */
INLINE void gram_patch(const real *left, const vec *right, int rows, const int height,
                       const int count, vec *sum, int64_t stride) {
    vec patch[GRAM_HEIGHT][3] = {0};
    for (int r = 0; r < rows; r++) {
        UNROLL for (int i = 0; i < height; i++) {
            UNROLL for (int k = 0; k < count; k++)
                patch[i][k] += left[r * LANES + i] * right[k * GRAM_ROWS + r];
        }
    }
    UNROLL for (int i = 0; i < height; i++) {
        UNROLL for (int k = 0; k < count; k++) sum[i * stride + k] += patch[i][k];
    }
}

static void gram_add(const vec *panels, int rows, int64_t width, vec *sum) {
    int64_t stride = round_up(width, LANES) / LANES;
    for (int64_t k = 0; k < stride; k += 3) {
        for (int64_t i = k * LANES; i < width; i += GRAM_HEIGHT) {
            const real *left = (const real *)(panels + i / LANES * GRAM_ROWS) + i % LANES;
            const vec *right = panels + k * GRAM_ROWS;
            vec *into = sum + i * stride + k;
            int64_t count = 1 + i / LANES - k;
            const int half = GRAM_HEIGHT / 2;
            if (count == 1) gram_patch(left, right, rows, GRAM_HEIGHT, 1, into, stride);
            else if (count == 2) gram_patch(left, right, rows, GRAM_HEIGHT, 2, into, stride);
            else if (width - i <= half) gram_patch(left, right, rows, half, 3, into, stride);
            else gram_patch(left, right, rows, GRAM_HEIGHT, 3, into, stride);
        }
    }
}

/* Move a sum into the lower triangle of `total`, (width, width), and leave it at zero. */
static void gram_merge(vec *sum, int64_t width, double *restrict total) {
    int64_t stride = round_up(width, LANES);
    for (int64_t i = 0; i < stride; i++) {
        real *restrict row = (real *)sum + i * stride;
        for (int64_t j = 0; j <= i && i < width; j++) total[i * width + j] += row[j];
        memset(row, 0, round_up(i + 1, LANES) * sizeof(real));
    }
}

static void gram_mirror(double *total, int64_t width) {
    for (int64_t start = 0; start < width; start += 8)
        for (int64_t i = start + 1; i < width; i++)
            for (int64_t j = start; j < least(start + 8, i); j++)
                total[j * width + i] = total[i * width + j];
}

#endif
