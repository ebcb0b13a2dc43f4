// The widest SIMD register of the instruction set that is being compiled, in the notation that GCC and Clang share.
#pragma once
#include <math.h>

#include "../basics.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define UNROLLED _Pragma("GCC unroll 32")
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Mask{__VA_ARGS__})
#endif

// Lets the compiler reorder the sums that it names, so that the loop that follows vectorises.
#define PRAGMA(text) _Pragma(#text)
#define SUMMING(...) PRAGMA(omp simd reduction(+ : __VA_ARGS__))

namespace {

#ifdef __AVX512F__
constexpr int PACK = 8;
#elif defined(__AVX2__)
constexpr int PACK = 4;
#else
constexpr int PACK = 2;
#endif

using Pack = double __attribute__((vector_size(8 * PACK)));
using Mask = decltype(Pack{} < Pack{});

constexpr index_t padded(index_t n) { return (n + PACK - 1) / PACK * PACK; }

ALWAYS_INLINE Pack splat(double value) { return value - Pack{}; }
ALWAYS_INLINE double lane_of(Pack pack, int lane) { return pack[lane]; }
ALWAYS_INLINE bool lane_of(Mask mask, int lane) { return mask[lane] != 0; }
ALWAYS_INLINE void set_lane(Pack& pack, int lane, double value) { pack[lane] = value; }

ALWAYS_INLINE Mask lane_numbers() {
    Mask numbers{};
    UNROLLED for (int lane = 0; lane < PACK; ++lane) numbers[lane] = lane;
    return numbers;
}

// For a vector that is aligned and padded.
ALWAYS_INLINE Pack& pack_at(double* vector, index_t i) { return *(Pack*)(vector + i); }

// The next four are for any memory.
ALWAYS_INLINE Pack load(const double* source) {
    Pack pack;
    __builtin_memcpy(&pack, source, sizeof pack);
    return pack;
}

ALWAYS_INLINE void store(double* target, Pack pack) { __builtin_memcpy(target, &pack, sizeof pack); }

// They reach only `count` entries, which is from one to PACK. The other lanes are read as zero.
#ifdef __AVX512F__
ALWAYS_INLINE __mmask8 first_lanes(int count) { return (1U << count) - 1; }
ALWAYS_INLINE Pack load(const double* source, int count) { return _mm512_maskz_loadu_pd(first_lanes(count), source); }
ALWAYS_INLINE void store(double* target, Pack pack, int count) {
    _mm512_mask_storeu_pd(target, first_lanes(count), pack);
}
ALWAYS_INLINE bool any_lane(Mask mask) { return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0; }
ALWAYS_INLINE Pack evens(Pack a, Pack b) { return SHUFFLE(a, b, 0, 2, 4, 6, 8, 10, 12, 14); }
ALWAYS_INLINE Pack odds(Pack a, Pack b) { return SHUFFLE(a, b, 1, 3, 5, 7, 9, 11, 13, 15); }
#elif defined(__AVX2__)
ALWAYS_INLINE __m256i first_lanes(int count) { return (__m256i)(lane_numbers() < count); }
ALWAYS_INLINE Pack load(const double* source, int count) { return _mm256_maskload_pd(source, first_lanes(count)); }
ALWAYS_INLINE void store(double* target, Pack pack, int count) {
    _mm256_maskstore_pd(target, first_lanes(count), pack);
}
ALWAYS_INLINE bool any_lane(Mask mask) { return _mm256_movemask_pd((Pack)mask) != 0; }
ALWAYS_INLINE Pack evens(Pack a, Pack b) { return SHUFFLE(a, b, 0, 2, 4, 6); }
ALWAYS_INLINE Pack odds(Pack a, Pack b) { return SHUFFLE(a, b, 1, 3, 5, 7); }
#else
ALWAYS_INLINE Pack load(const double* source, int count) { return count == PACK ? load(source) : Pack{*source, 0}; }
ALWAYS_INLINE void store(double* target, Pack pack, int count) {
    if (count == PACK) store(target, pack);
    else *target = pack[0];
}
ALWAYS_INLINE bool any_lane(Mask mask) { return (mask[0] | mask[1]) != 0; }
ALWAYS_INLINE Pack evens(Pack a, Pack b) { return SHUFFLE(a, b, 0, 2); }
ALWAYS_INLINE Pack odds(Pack a, Pack b) { return SHUFFLE(a, b, 1, 3); }
#endif

template <typename T>
ALWAYS_INLINE T lesser(T a, T b) {
    return a < b ? a : b;
}

template <typename T>
ALWAYS_INLINE T greater(T a, T b) {
    return a > b ? a : b;
}

using ::fabs;
using ::sqrt;

ALWAYS_INLINE Pack fabs(Pack pack) { return (Pack)((Mask)pack & __LONG_LONG_MAX__); }

ALWAYS_INLINE Pack sqrt(Pack pack) {
#ifdef __AVX512F__
    return _mm512_maskz_sqrt_pd(first_lanes(PACK), pack);
#elif defined(__AVX2__)
    return _mm256_sqrt_pd(pack);
#else
    return Pack{sqrt(pack[0]), sqrt(pack[1])};
#endif
}

ALWAYS_INLINE Pack as_single(Pack pack) {
    // Some releases of GCC would drop the two conversions as if they cancelled.
    volatile float singles[PACK];
    for (int lane = 0; lane < PACK; ++lane) singles[lane] = (float)pack[lane];
    for (int lane = 0; lane < PACK; ++lane) pack[lane] = singles[lane];
    return pack;
}

ALWAYS_INLINE double sum_of_lanes(Pack pack) {
    UNROLLED for (int width = PACK; width > 1; width /= 2) pack = evens(pack, pack) + odds(pack, pack);
    return pack[0];
}

// All lanes get it.
ALWAYS_INLINE Pack greatest_lane(Pack pack) {
    UNROLLED for (int width = PACK; width > 1; width /= 2) pack = greater(evens(pack, pack), odds(pack, pack));
    return pack;
}

// Lane p of the result is the sum of packs[p], of which there are COUNT.
template <int COUNT = PACK>
ALWAYS_INLINE Pack sums_of_lanes(const Pack* packs) {
    if constexpr (COUNT == 1) {
        return packs[0];
    } else {
        Pack first = sums_of_lanes<COUNT / 2>(packs), second = sums_of_lanes<COUNT / 2>(packs + COUNT / 2);
        return evens(first, second) + odds(first, second);
    }
}

// Calls work(i, read) for each pack of a vector, where read(vector) returns that pack of any vector of this length.
template <typename Work>
ALWAYS_INLINE void for_each_pack(index_t first, index_t end, Work work) {
    index_t i = first;
    for (; i + PACK <= end; i += PACK) work(i, [i](const double* vector) { return load(vector + i); });
    if (int count = (int)(end - i); count > 0) work(i, [=](const double* vector) { return load(vector + i, count); });
}

}  // namespace
