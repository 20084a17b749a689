/* `vec`: one double for each of LANES subjects, with the arithmetic operators of a double.
 *
 * The kernels are written once, in Cython, for this type. Its width follows the instruction set
 * that the file is compiled for. A compiler without vector extensions gets one lane.
 */
#ifndef FASTMSM_LANES_H
#define FASTMSM_LANES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && !defined(FASTMSM_ONE_LANE)

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define LANEWISE static inline __attribute__((always_inline))
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8)));

LANEWISE double lane(vec x, int i) { return x[i]; }
LANEWISE vec splat(double x) { return x - (vec){0}; }

LANEWISE vec gather(const double *from, const intptr_t *at) {
#if LANES == 8
    return (vec){from[at[0]], from[at[1]], from[at[2]], from[at[3]],
                 from[at[4]], from[at[5]], from[at[6]], from[at[7]]};
#elif LANES == 4
    return (vec){from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
#else
    return (vec){from[at[0]], from[at[1]]};
#endif
}

/* x where a < b, else y. */
LANEWISE vec if_less(vec a, vec b, vec x, vec y) {
#if LANES == 8
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), y, x);
#else
    bits less = (bits)(a < b);
    return (vec)((less & (bits)x) | (~less & (bits)y));
#endif
}

/* False where either is NaN. */
LANEWISE int all_at_most(vec a, vec b) {
#if LANES == 8
    return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ) == 0xff;
#elif LANES == 4
    return _mm256_movemask_pd((vec)(a <= b)) == 0xf;
#else
    bits holds = (bits)(a <= b);
    return (holds[0] & holds[1]) != 0;
#endif
}

LANEWISE vec vabs(vec x) { return (vec)((bits)x & 0x7fffffffffffffffULL); }

/* Adding this rounds a small number to an integer, left in the low bits. */
#define ROUNDER 6755399441055744.0
#define LN2_HIGH 0.6931471803691238 /* 21 trailing zero bits, so its small multiples are exact */
#define LN2_LOW 1.9082149292705877e-10

/* Good to 2 ulp. Results under the least normal number are 0. */
LANEWISE vec vexp(vec x) {
    vec rounded = x * 1.4426950408889634 + ROUNDER, n = rounded - ROUNDER;
    vec r = (x - n * LN2_HIGH) - n * LN2_LOW, r2 = r * r;
    /* Taylor's series to r^12, as even and odd halves that run side by side. */
    vec even = r2 * (1.0 / 479001600) + 1.0 / 3628800, odd = r2 * (1.0 / 39916800) + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 6;
    vec y = (((even * r2 + 0.5) + odd * r) * r2 + r) + 1.0;
#if LANES == 8
    y = _mm512_maskz_scalef_pd(_mm512_cmp_pd_mask(x, splat(-708.0), _CMP_NLT_UQ), y, n);
#else
    y = if_less(x, splat(-708.0), splat(0.0), y * (vec)(((bits)rounded + 1023) << 52));
#endif
    return if_less(splat(709.0), x, splat(INFINITY), y);
}

/* 2 ** x in half the work, good to 2e-14, for x from -1000 to 1000 only. */
LANEWISE vec quick_exp2(vec x) {
    vec rounded = x + ROUNDER, n = rounded - ROUNDER, r = x - n, r2 = r * r;
    /* The polynomial that meets 2 ** r at ten Chebyshev points. */
    vec even = r2 * 1.325964524488711e-06 + 0.0001540343375125101;
    vec odd = r2 * 1.0205905413765595e-07 + 1.5252672924850737e-05;
    even = even * r2 + 0.009618129193934313, odd = odd * r2 + 0.0013333558200794592;
    even = even * r2 + 0.2402265069564034, odd = odd * r2 + 0.05550410866465167;
    even = even * r2 + 1.0000000000000135, odd = odd * r2 + 0.6931471805599462;
#if LANES == 8
    return _mm512_scalef_pd(even + odd * r, n);
#else
    return (even + odd * r) * (vec)(((bits)rounded + 1023) << 52);
#endif
}

/* Good to 2 ulp. Numbers under the least normal one count as 0. */
LANEWISE vec vlog(vec x) {
    /* x = m 2^n with m between sqrt(1/2) and sqrt(2); log m = 2 atanh s. */
    bits moved = (bits)x + (0x3ff0000000000000ULL - 0x3fe6a09e667f3bcdULL);
    vec n = (vec)((moved >> 52) + (bits)splat(ROUNDER)) - (ROUNDER + 1023);
    vec m = (vec)((moved & 0x000fffffffffffffULL) + 0x3fe6a09e667f3bcdULL);
    vec s = (m - 1.0) / (m + 1.0), s2 = s * s, s4 = s2 * s2;
    vec even = s4 * (2.0 / 19) + 2.0 / 15, odd = s4 * (2.0 / 17) + 2.0 / 13;
    even = even * s4 + 2.0 / 11, odd = odd * s4 + 2.0 / 9;
    even = even * s4 + 2.0 / 7, odd = odd * s4 + 2.0 / 5;
    vec tail = ((even * s4 + 2.0 / 3) + odd * s2) * (s2 * s) + n * LN2_LOW;
    vec y = if_less(x, splat(INFINITY), n * LN2_HIGH + (2.0 * s + tail), x);
    return if_less(x, splat(2.2250738585072014e-308), splat(-INFINITY), y);
}

#else

#define LANES 1
#define LANEWISE static inline
typedef double vec;

LANEWISE double lane(vec x, int i) { return (void)i, x; }
LANEWISE vec splat(double x) { return x; }
LANEWISE vec gather(const double *from, const intptr_t *at) { return from[at[0]]; }
LANEWISE vec if_less(vec a, vec b, vec x, vec y) { return a < b ? x : y; }
LANEWISE int all_at_most(vec a, vec b) { return a <= b; }
LANEWISE vec vabs(vec x) { return fabs(x); }
LANEWISE vec vexp(vec x) { return exp(x); }
LANEWISE vec quick_exp2(vec x) { return exp2(x); }
LANEWISE vec vlog(vec x) { return x < 0 ? -INFINITY : log(x); }

#endif

/* Both keep a NaN in x. */
LANEWISE vec vmax(vec x, vec low) { return if_less(x, low, low, x); }
LANEWISE vec vmin(vec x, vec high) { return if_less(high, x, high, x); }

LANEWISE vec if_positive(vec a, vec x, vec y) { return if_less(splat(0.0), a, x, y); }
LANEWISE vec reciprocal(vec x) { return 1.0 / x; }
LANEWISE int all_zero(vec x) { return all_at_most(vabs(x), splat(0.0)); }

LANEWISE vec vlog1p(vec x) {
    vec sum = 1.0 + x;
    vec lost = (x - (sum - 1.0)) * (2.0 - sum); /* what the sum rounded off, over about the sum */
    return vlog(sum) + if_less(x, splat(1.0), lost, splat(0.0));
}

/* The largest lane, passing over NaN. */
LANEWISE double largest(vec x) {
#if LANES == 8
    return _mm512_reduce_max_pd(if_less(splat(-INFINITY), x, x, splat(-INFINITY)));
#else
    double most = -INFINITY;
    for (int i = 0; i < LANES; i++) most = lane(x, i) > most ? lane(x, i) : most;
    return most;
#endif
}

LANEWISE double lane_sum(vec x) {
    double sum = 0;
    for (int i = 0; i < LANES; i++) sum += lane(x, i);
    return sum;
}

LANEWISE vec vsqrt(vec x) {
    for (int i = 0; i < LANES; i++) ((double *)&x)[i] = sqrt(lane(x, i));
    return x;
}

LANEWISE vec load(const double *from) {
    vec x;
    memcpy(&x, from, sizeof x);
    return x;
}

#endif
