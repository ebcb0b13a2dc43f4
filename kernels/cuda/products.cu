// Multiplies one vector by a panel of a matrix's columns, by its transpose, or by both in one reading.
//
// A block takes a strip of rows. It holds one row in registers while it finds that row's product with x, and then adds
// the row to its column sums, which are in shared memory. Each thread keeps to its own columns.
#include "common.cuh"

// The matrix may be narrower than the vectors.
#ifndef ENTRY
#define ENTRY REAL
#endif
using entry = ENTRY;

// gpuproj/backends/cuda/products.py has the same. With half of their registers, these threads hold 128 KiB of a row.
constexpr int ROW_THREADS = 512;
constexpr int HELD = 256 / sizeof(real);

#undef KERNEL
#define KERNEL extern "C" __global__ void __launch_bounds__(ROW_THREADS, 1)

// Consecutive calls must take turns at the two halves of the scratch, so that each needs only one barrier.
__device__ inline real block_sum(real value, int turn) {
    __shared__ real partial[2][ROW_THREADS / WARP];
    for (int offset = WARP / 2; offset > 0; offset /= 2) value += __shfl_xor_sync(ALL_LANES, value, offset);
    if (threadIdx.x % WARP == 0) partial[turn][threadIdx.x / WARP] = value;
    __syncthreads();
    value = 0;
    ROLLED for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) value += partial[turn][warp];
    return value;
}

// A warp takes a run of columns, so that a thread's entries lie at fixed offsets and need no addresses of their own.
// It may leave after each group of them. Without that branch, ptxas loads more of x ahead than it has registers for.
constexpr int GROUP = HELD / 4;

template <typename Work>
__device__ inline void for_held(int remaining, Work work) {
    UNROLLED for (int slot = 0; slot < HELD; ++slot) {
        if (slot * WARP < remaining) work(slot, slot * WARP);
        if (slot % GROUP == GROUP - 1 && (slot + 1) * WARP >= remaining) break;
    }
}

// The panel is `width` columns from `left` on. For each row, image = row . x + earlier, and the block's row of
// `sums` gains (image - z) times the row. A null input counts as zero, and a null output is not formed.
KERNEL pass_over_rows(const entry* matrix, const real* x, const real* earlier, const real* z, real* image, real* sums,
                      index_t rows, index_t pitch, index_t left, index_t width) {
    extern __shared__ real column_sums[];
    int place = threadIdx.x / WARP * (WARP * HELD) + threadIdx.x % WARP, remaining = width - place;
    index_t first = left + place;
    real* own_sums = column_sums + place;
    if (sums) for_held(remaining, [&](int, int j) { own_sums[j] = 0; });

    index_t start = rows * blockIdx.x / gridDim.x, end = rows * (blockIdx.x + 1) / gridDim.x;
    const entry* row = matrix + start * pitch + first;
    entry held[HELD] = {};
    for_held(remaining, [&](int slot, int j) { held[slot] = row[j]; });
    ROLLED for (index_t i = start; i < end; ++i) {
        real product = earlier ? earlier[i] : 0;  // before the barrier, since it may be `image`
        if (x) {
            real share = 0;
            for_held(remaining, [&](int slot, int j) { share += held[slot] * x[first + j]; });
            product += block_sum(share, i % 2);
        }
        if (image && threadIdx.x == 0) image[i] = product;
        real weight = z ? product - z[i] : product;
        row += pitch;
        for_held(remaining, [&](int slot, int j) {
            if (sums) own_sums[j] += weight * held[slot];
            if (i + 1 < end) held[slot] = row[j];  // it is on its way while the others are added
        });
    }
    if (sums) for_held(remaining, [&](int, int j) { sums[blockIdx.x * pitch + first + j] = own_sums[j]; });
}
