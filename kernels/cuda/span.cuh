// The entries of one point that a thread takes in a fused step.
//
// The grid is one-dimensional, with `tiles` blocks for each point, so one long vector and a large batch both fill the
// device.
#pragma once
#include "common.cuh"

struct Span {
    index_t point, tile, row, n, stride;

    __device__ Span(index_t n, index_t tiles)
        : point(blockIdx.x / (unsigned)tiles),
          tile(blockIdx.x % (unsigned)tiles),
          row(point * n),
          n(n),
          stride(tiles * blockDim.x) {}
};

// The further arguments name the loop's sums.
#define FOR_SPAN(j, span, ...) \
    for (index_t j = (span).tile * blockDim.x + threadIdx.x; (j) < (span).n; (j) += (span).stride)
