/* Vectors of `real`, and the few functions of them that the kernels need.
 *
 * Every kernel is compiled once for each instruction set and each of BITS=32 and BITS=64. The
 * vector extensions of GCC and Clang do the rest, so only min, max and roots name an instruction.
 */
#ifndef CONDRISK_SIMD_H
#define CONDRISK_SIMD_H

#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define VECTOR_BITS 512
#elif defined(__AVX2__)
#define VECTOR_BITS 256
#else
#define VECTOR_BITS 128
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#define LANES (VECTOR_BITS / BITS)
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#if BITS == 32
typedef float real;
typedef int32_t whole;
typedef uint32_t word;
#define TYPED(name) name##_32
#define BY_PRECISION(narrow, wide) narrow
#else
typedef double real;
typedef int64_t whole;
typedef uint64_t word;
#define TYPED(name) name##_64
#define BY_PRECISION(narrow, wide) wide
#endif

/* Aligned as a scalar is, so that any address in an array of `real` may be read as one. */
typedef real vec __attribute__((vector_size(VECTOR_BITS / 8), aligned(BITS / 8), may_alias));
typedef whole mask __attribute__((vector_size(VECTOR_BITS / 8)));
typedef word bits __attribute__((vector_size(VECTOR_BITS / 8)));

#define MANTISSA BY_PRECISION(23, 52)
#define EXPONENT_BIAS BY_PRECISION(127, 1023)
#define R(x) ((real)(x))

#if VECTOR_BITS == 512
#define X86(name) BY_PRECISION(_mm512_##name##_ps, _mm512_##name##_pd)
#elif VECTOR_BITS == 256
#define X86(name) BY_PRECISION(_mm256_##name##_ps, _mm256_##name##_pd)
#elif defined(__x86_64__)
#define X86(name) BY_PRECISION(_mm_##name##_ps, _mm_##name##_pd)
#endif

INLINE int64_t round_up(int64_t n, int64_t step) { return (n + step - 1) / step * step; }
INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t greatest(int64_t a, int64_t b) { return a > b ? a : b; }

INLINE vec splat(real x) { return x - (vec){0}; }
INLINE vec pick(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }
INLINE vec vabs(vec x) { return (vec)((bits)x & ~(bits)splat(R(-0.0))); }

/* A NaN in `x` is kept, as NumPy keeps it, so that a step gone astray is seen. */
#ifdef X86
INLINE vec vmax(vec x, vec bound) { return X86(max)(bound, x); }
INLINE vec vmin(vec x, vec bound) { return X86(min)(bound, x); }
INLINE vec vsqrt(vec x) { return X86(sqrt)(x); }
#elif defined(__aarch64__)
INLINE vec vmax(vec x, vec bound) { return BY_PRECISION(vmaxq_f32, vmaxq_f64)(x, bound); }
INLINE vec vmin(vec x, vec bound) { return BY_PRECISION(vminq_f32, vminq_f64)(x, bound); }
INLINE vec vsqrt(vec x) { return BY_PRECISION(vsqrtq_f32, vsqrtq_f64)(x); }
#else
INLINE vec vmax(vec x, vec bound) { return pick((mask)(x < bound), bound, x); }
INLINE vec vmin(vec x, vec bound) { return pick((mask)(x > bound), bound, x); }
INLINE vec vsqrt(vec x) {
    for (int k = 0; k < LANES; k++) x[k] = BY_PRECISION(__builtin_sqrtf, __builtin_sqrt)(x[k]);
    return x;
}
#endif

INLINE vec vclip(vec x, real low, real high) { return vmin(vmax(x, splat(low)), splat(high)); }

/* 1 / sqrt(x) for finite x > 0. An estimate and one Newton step beat a root and a division. */
INLINE vec vrsqrt(vec x) {
#if BITS == 32 && VECTOR_BITS > 128
#if VECTOR_BITS == 512
    vec r = _mm512_rsqrt14_ps(x);
#else
    vec r = _mm256_rsqrt_ps(x);
#endif
    return r * (R(1.5) - (R(0.5) * x) * (r * r));
#else
    return R(1) / vsqrt(x);
#endif
}

/* exp(x), for x whose result is a normal number. */
INLINE vec vexp_within(vec x) {
    static const double inverse_factorials[] = {
        1.0,       1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,      1.0 / 120,     1.0 / 720,
        1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
    const int degree = BY_PRECISION(6, 12);
    const real shift = R(1.5) * ((whole)1 << MANTISSA);
    /* Adding `shift` rounds to a whole number, and leaves it in the lowest bits. */
    vec shifted = x * R(1.4426950408889634) + shift, n = shifted - shift;
    vec r = x - n * R(0.693145751953125) - n * R(1.4286068203094173e-6);
    vec sum = splat(R(inverse_factorials[degree]));
    UNROLL for (int k = degree - 1; k >= 0; k--) sum = sum * r + R(inverse_factorials[k]);
#if VECTOR_BITS == 512
    return X86(scalef)(sum, n);
#else
    return sum * (vec)(((bits)shifted + EXPONENT_BIAS) << MANTISSA);
#endif
}

/* exp(x), which stays at about the least and the greatest normal number beyond them. */
INLINE vec vexp(vec x) {
    const real limit = BY_PRECISION(87, 708);
    return vexp_within(vclip(x, -limit, limit));
}

/* log(x) for normal x > 0, as e log 2 + 2 atanh((m - 1) / (m + 1)). Infinity and NaN pass. */
INLINE vec vlog(vec x) {
    const int terms = BY_PRECISION(5, 11);
    const real shift = (whole)1 << MANTISSA;
    bits lowest = (bits)splat(R(0.7071067811865476));
    bits moved = (bits)x + ((bits)splat(1) - lowest);
    vec e = (vec)((moved >> MANTISSA) | (bits)splat(shift)) - (shift + EXPONENT_BIAS);
    vec m = (vec)((moved & (((word)1 << MANTISSA) - 1)) + lowest);
    vec s = (m - R(1)) / (m + R(1)), square = s * s, sum = splat(R(2.0 / (2 * terms - 1)));
    UNROLL for (int k = terms - 2; k >= 0; k--) sum = sum * square + R(2.0 / (2 * k + 1));
    return pick((mask)(x < R(__builtin_inf())), e * R(0.6931471805599453) + s * sum, x);
}

INLINE vec vsoftplus(vec x) { return vmax(x, splat(0)) + vlog(R(1) + vexp(-vabs(x))); }
INLINE vec vsigmoid(vec x) { return R(1) / (R(1) + vexp(-x)); }

/* Lane i of a, then of b, for each i of the lower or the upper half. */
#define PAIRS_1(i) (i), (i) + LANES
#define PAIRS_2(i) PAIRS_1(i), PAIRS_1((i) + 1)
#define PAIRS_4(i) PAIRS_2(i), PAIRS_2((i) + 2)
#define PAIRS_8(i) PAIRS_4(i), PAIRS_4((i) + 4)
#if LANES == 16
#define PAIRS PAIRS_8
#elif LANES == 8
#define PAIRS PAIRS_4
#elif LANES == 4
#define PAIRS PAIRS_2
#else
#define PAIRS PAIRS_1
#endif
#ifdef __clang__
#define INTERLEAVE(a, b, from) __builtin_shufflevector(a, b, PAIRS(from))
#else
#define INTERLEAVE(a, b, from) __builtin_shuffle(a, b, (mask){PAIRS(from)})
#endif

/* LANES vectors as a square, in place. */
INLINE void transpose(vec square[LANES]) {
    UNROLL for (int stage = 1; stage < LANES; stage *= 2) {
        vec next[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            next[2 * i] = INTERLEAVE(square[i], square[i + LANES / 2], 0);
            next[2 * i + 1] = INTERLEAVE(square[i], square[i + LANES / 2], LANES / 2);
        }
        UNROLL for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}

/* The sum of the lanes of each of LANES vectors. */
INLINE vec lane_sums(const vec *vectors) {
    vec part[LANES];
    UNROLL for (int i = 0; i < LANES; i++) part[i] = vectors[i];
    UNROLL for (int half = LANES / 2; half >= 1; half /= 2) {
        UNROLL for (int i = 0; i < half; i++) {
            vec a = part[i], b = part[i + half];
            part[i] = INTERLEAVE(a, b, 0) + INTERLEAVE(a, b, LANES / 2);
        }
    }
    return part[0];
}

#endif
