/* The losses of learners/forms/_objectives.py: value, slope and expected curvature. */
#ifndef CONDRISK_LOSSES_H
#define CONDRISK_LOSSES_H

#include "simd.h"

enum { MEAN, LOG_SCALE, LOG_EXCESS, QUANTILE, LOG_ODDS };

/* Mirrors kernels/_forms.py. */
typedef struct {
    int64_t kind;
    double settings[3];
} Loss;

typedef struct {
    vec value, slope, curvature;
} RowLoss;

INLINE RowLoss loss_at(const Loss *loss, vec f, vec target) {
    real a = loss->settings[0], b = loss->settings[1], c = loss->settings[2];
    switch (loss->kind) {
    case LOG_SCALE: {
        f = vclip(f, -15, 15);
        vec ratio = target * vexp(-f), spread = R(1) + ratio * ratio * (1 / a);
        return (RowLoss){f + (a + 1) / 2 * vlog(spread), (a + 1) / spread - a, splat(2 * a / (a + 3))};
    }
    case LOG_EXCESS: {
        f = vclip(f, -15, 15);
        real power = 1 + 1 / a;
        vec spread = R(1) + a * target * vexp(-f);
        return (RowLoss){f + power * vlog(spread), (1 - power) + power / spread, splat(1 / (1 + 2 * a))};
    }
    case QUANTILE: {
        real tail = 1 - loss->settings[0];
        vec excess = (target - f) * (1 / b);
        return (RowLoss){b * vsoftplus(excess) + tail * f, tail - vsigmoid(excess), splat(c)};
    }
    case LOG_ODDS: {
        vec chance = vsigmoid(f);
        return (RowLoss){vsoftplus(f) - target * f, chance - target, chance * (R(1) - chance) + R(1e-6)};
    }
    default: return (RowLoss){R(0.5) * (f - target) * (f - target), f - target, splat(1)};
    }
}

#endif
