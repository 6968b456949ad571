/* Multiplications and additions with nothing to load or wait for: the processor's peak. */
#include "simd.h"

#define CHAINS 12

/* Returns the floating-point operations done. */
__attribute__((visibility("default"))) double peak(int64_t rounds, double factor, void *out) {
    vec chains[CHAINS], a = splat(factor), b = splat(1 - factor);
    UNROLL for (int i = 0; i < CHAINS; i++) chains[i] = splat(i);
    for (int64_t round = 0; round < rounds; round++) {
        UNROLL for (int i = 0; i < CHAINS; i++) chains[i] = chains[i] * a + b;
    }
    UNROLL for (int i = 0; i < CHAINS; i++) ((vec *)out)[i] = chains[i];
    return 2.0 * LANES * CHAINS * rounds;
}
