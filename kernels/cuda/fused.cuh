// What the kernels that gpuproj/backends/cuda/tracing.py writes are built on. A team takes each point.
#include "common.cuh"

#ifdef SOLO
#define TAKE_POINT(point, points)          \
    const index_t point = global_thread(); \
    if (point >= (points)) return
#else
#define TAKE_POINT(point, points) const index_t point = blockIdx.x
#endif

#define FOR_ENTRIES(j, width) ROLLED for (int j = team_rank(); j < (width); j += team_size())
