// Shared by all of a GPU's kernels. It defines the names that ../team.h explains. Blocks are whole warps.
#pragma once
#include "../basics.h"

#ifndef REAL
#define REAL double
#endif
using real = REAL;

constexpr int WARP = 32;
constexpr int MAX_THREADS = 256;
constexpr unsigned ALL_LANES = 0xffffffffu;

// Two full blocks on a multiprocessor leave a thread 128 registers. Left to choose, ptxas spills some to fit more.
#define KERNEL extern "C" __global__ void __launch_bounds__(MAX_THREADS, 2)

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
__device__ inline double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

// These keep a NaN, as NumPy's do and fmax and fmin do not.
template <typename T>
__device__ inline T greater_of(T a, T b) {
    return a >= b || a != a ? a : b;
}
template <typename T>
__device__ inline T lesser_of(T a, T b) {
    return a <= b || a != a ? a : b;
}

__device__ inline index_t global_thread() { return (index_t)blockIdx.x * blockDim.x + threadIdx.x; }

// A team is the threads that share a piece of work: the block, or with -DSOLO each thread by itself.
#ifdef SOLO
constexpr int LANES = 1;
__device__ inline int team_rank() { return 0; }
__device__ inline int team_size() { return 1; }
__device__ inline void team_sync() {}
__device__ inline bool team_any(bool vote) { return vote; }
__device__ inline double of_lane(int, double value) { return value; }
#else
constexpr int LANES = WARP;
__device__ inline int team_rank() { return threadIdx.x; }
__device__ inline int team_size() { return blockDim.x; }
__device__ inline void team_sync() { __syncthreads(); }
__device__ inline bool team_any(bool vote) { return __syncthreads_or(vote); }  // it is also a barrier
__device__ inline double of_lane(int lane, double value) { return __shfl_sync(ALL_LANES, value, lane); }
#endif

// Unrolled loops would take more registers than a thread has.
#define ROLLED _Pragma("unroll 1")
#define FEW_AT_ONCE _Pragma("unroll 4")
#define UNROLLED _Pragma("unroll")
#define INDEPENDENT

// A kernel that is short of registers defines this as ROLLED. One that gives a whole point to each thread always is.
#if !defined(INNER_LOOP) && defined(SOLO)
#define INNER_LOOP ROLLED
#elif !defined(INNER_LOOP)
#define INNER_LOOP
#endif

#define FOR_THREADS(i, count) ROLLED for (int i = team_rank(); i < (count); i += team_size())

// Every lane gets the same bits, so branches on the result are uniform.
__device__ inline double warp_sum(double value) {
    for (int offset = LANES / 2; offset > 0; offset /= 2) value += __shfl_xor_sync(ALL_LANES, value, offset);
    return value;
}

// The whole team must call it, and all get the sum. It is not a barrier for other memory.
__device__ inline double team_sum(double value) {
    __shared__ double partial[MAX_THREADS / WARP];
    value = warp_sum(value);
    if (team_size() == LANES) return value;
    __syncthreads();  // the last call's readers are done
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    value = 0;
    INNER_LOOP for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) value += partial[warp];
    return value;
}

// The same for the greatest value, which is NaN if any is.
__device__ inline double team_greatest(double value) {
    __shared__ double partial[MAX_THREADS / WARP];
    for (int offset = LANES / 2; offset > 0; offset /= 2)
        value = greater_of(value, __shfl_xor_sync(ALL_LANES, value, offset));
    if (team_size() == LANES) return value;
    __syncthreads();  // the last call's readers are done
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = value;
    __syncthreads();
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) value = greater_of(partial[warp], value);
    return value;
}

// Like team_best, for a caller that has passed a barrier since the last call of either.
__device__ inline Best team_best_after_barrier(Best best) {
    __shared__ Best partial[MAX_THREADS / WARP];
    for (int offset = LANES / 2; offset > 0; offset /= 2) {
        double value = __shfl_xor_sync(ALL_LANES, best.value, offset);
        best.offer(value, __shfl_xor_sync(ALL_LANES, best.index, offset));
    }
    if (team_size() == LANES) return best;
    if (threadIdx.x % WARP == 0) partial[threadIdx.x / WARP] = best;
    __syncthreads();
    INNER_LOOP for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp)
        best.offer(partial[warp].value, partial[warp].index);
    return best;
}

// Values must not be NaN. Like team_sum, it is called by the whole team and is not a barrier.
__device__ inline Best team_best(Best best) {
    if (team_size() > LANES) __syncthreads();  // the last call's readers are done
    return team_best_after_barrier(best);
}

struct Interrupt {
    __device__ static bool is_requested() { return false; }
};

using Pack = double;
using Mask = bool;
constexpr int PACK = 1;
constexpr int SUMS_AT_ONCE = 1;  // other warps fill the waits

#define FOR_PACKS FOR_THREADS

__device__ inline index_t padded(int n) { return n; }
__device__ inline Pack& pack_at(double* vector, int i) { return vector[i]; }
__device__ inline Pack splat(double value) { return value; }
__device__ inline Pack as_single(Pack pack) { return (float)pack; }
__device__ inline double lane_of(Pack pack, int) { return pack; }
__device__ inline bool lane_of(Mask mask, int) { return mask; }
__device__ inline void set_lane(Pack& pack, int, double value) { pack = value; }
__device__ inline double sum_of_lanes(Pack pack) { return pack; }
__device__ inline bool any_lane(Mask mask) { return mask; }

template <typename T>
__device__ inline T lesser(T a, T b) {
    return fmin(a, b);
}
template <typename T>
__device__ inline T greater(T a, T b) {
    return fmax(a, b);
}

struct BestOfPacks {
    Best best{0, -1};

    __device__ explicit BestOfPacks(int) {}

    __device__ void offer(Mask is_wanted, Pack numerator, Pack denominator, int index) {
        if (is_wanted) best.offer(numerator / denominator, index);
    }

    __device__ int index_after_barrier() const { return team_best_after_barrier(best).index; }
};
