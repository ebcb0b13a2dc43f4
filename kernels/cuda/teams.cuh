// Where the teams of a per-point kernel work, and which points each takes. gpuproj/backends/cuda/per_point.py decides.
#pragma once
#include "common.cuh"

constexpr int SOLO_GENERATORS = 8, SOLO_DIMENSION = 32;  // the most that one thread pivots on
constexpr int SOLO_VECTORS = 15;                         // those of the pivoting with terms, a scale and a diagonal

// A team works in a thread's own array under -DSOLO, or else in shared memory, or in `spill` if that is given.
#ifdef SOLO
#define TEAM_STORE(doubles, spill) double store[(SOLO_GENERATORS + SOLO_VECTORS) * SOLO_GENERATORS + SOLO_DIMENSION]
#define FOR_POINTS(p, points) for (index_t p = global_thread(); (p) < (points); (p) += (index_t)gridDim.x * blockDim.x)
#else
#define TEAM_STORE(doubles, spill)     \
    extern __shared__ double shared[]; \
    double* store = (spill) ? (spill) + blockIdx.x * (doubles) : shared
#define FOR_POINTS(p, points) for (index_t p = blockIdx.x; (p) < (points); (p) += gridDim.x)
#endif

// A solver that stops between launches keeps its place in one of these for each block. They start as zeros.
template <typename Progress>
struct alignas(128) Saved {
    static_assert(sizeof(Progress) <= 112, "gpuproj/backends/cuda/per_point.py allocates 128 bytes");
    Progress progress;
    double total;
    int size, points_done;
};
