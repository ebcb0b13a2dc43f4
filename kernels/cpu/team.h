// The CPU's meaning of the names that ../team.h explains. A team is one thread, and a pack is a SIMD register.
#pragma once
#include <math.h>

#include "../basics.h"
#include "pack.h"

#define ROLLED
#define INNER_LOOP
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("omp simd")
#endif

#define FOR_THREADS(i, count) for (int i = 0; i < (count); ++i)
#define FOR_PACKS(i, count) for (int i = 0; i < (count); i += PACK)

namespace {

constexpr int SUMS_AT_ONCE = 8;  // enough to keep two pipes of multiply-adds busy

constexpr double infinity() { return __builtin_inf(); }

constexpr int team_rank() { return 0; }
inline void team_sync() {}
inline bool team_any(bool vote) { return vote; }
inline double team_sum(double value) { return value; }
inline double team_sum(Pack pack) { return sum_of_lanes(pack); }
inline Best team_best(Best best) { return best; }
inline Best team_best_after_barrier(Best best) { return best; }

// Another thread sets the flag.
struct Interrupt {
    const bool* flag;

    bool is_requested() const { return flag && __atomic_load_n(flag, __ATOMIC_RELAXED); }
};

// The low bits of each score give way to its index, so that one running maximum finds both.
struct BestOfPacks {
    Pack best{};
    int index_bits;  // no more than it takes, since near copies of a generator differ only in the rest

    explicit BestOfPacks(int count) : index_bits((int)(~0U >> __builtin_clz(count))) {}

    void offer(Mask is_wanted, Pack numerator, Pack denominator, int first_index) {
        Pack score = lesser(numerator / denominator, splat(__DBL_MAX__));
        Pack keyed = (Pack)(((Mask)score | index_bits) - (lane_numbers() + first_index));
        best = greater(is_wanted ? keyed : Pack{}, best);
    }

    int index_after_barrier() const {
        auto key = ((Mask)greatest_lane(best))[0];
        return key ? index_bits - (int)(key & index_bits) : -1;
    }
};

}  // namespace
