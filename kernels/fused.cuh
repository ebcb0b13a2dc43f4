// What the kernels that gpuproj/backends/cuda/tracing.py writes are built on. A team takes each point.
#include "common.cuh"

#ifdef SOLO
#define TAKE_POINT(point, points)          \
    const index_t point = global_thread(); \
    if (point >= (points)) return
#else
#define TAKE_POINT(point, points) const index_t point = blockIdx.x
#endif

// A long function would need too many registers if its loops were unrolled.
#define FOR_ENTRIES(j, width) _Pragma("unroll 1") for (int j = team_rank(); j < (width); j += team_size())
