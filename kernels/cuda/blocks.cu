// Lays out a block of G for each point, and its right-hand side, as cuSOLVER's Cholesky wants them.
#include "common.cuh"

// Each point's generators, with those of its face first, and the size of that face. Null pointers mean all of them.
// Blocks are padded with the identity to one size.
struct Faces {
    const index_t* order;
    const double* sizes;
    index_t n;
    index_t padded;

    __device__ index_t size(index_t point) const { return sizes ? (index_t)sizes[point] : n; }
    __device__ index_t generator(index_t point, index_t place) const {
        return order ? order[point * n + place] : place;
    }
};

// A thread block for each row. `diagonals` are added, if they are given.
KERNEL pack_blocks(Faces faces, const real* grams, index_t gram_stride, const double* diagonals, real* blocks,
                   real** addresses) {
    index_t point = blockIdx.x / faces.padded, place = blockIdx.x % faces.padded;
    index_t size = faces.size(point), i = faces.generator(point, place);
    const real* source = grams + point * gram_stride + i * faces.n;
    real* packed = blocks + blockIdx.x * faces.padded;
    FOR_THREADS(column, faces.padded) {
        double entry = place < size && column < size ? source[faces.generator(point, column)] : column == place;
        packed[column] = column == place && diagonals ? entry + diagonals[point * faces.n + i] : entry;
    }
    if (place == 0 && threadIdx.x == 0) addresses[point] = packed;
}

// These two take a thread block for each point.
KERNEL pack_rows(Faces faces, const double* rows, real* packed, real** addresses) {
    index_t point = blockIdx.x;
    packed += point * faces.padded;
    FOR_THREADS(place, faces.padded)
        packed[place] = place < faces.size(point) ? rows[point * faces.n + faces.generator(point, place)] : 0.0;
    if (threadIdx.x == 0) addresses[point] = packed;
}

KERNEL unpack_rows(Faces faces, const real* packed, const int* failed, double* rows) {
    index_t point = blockIdx.x;
    FOR_THREADS(place, faces.n) {
        double value = place < faces.size(point) ? packed[point * faces.padded + place] : 0.0;
        rows[point * faces.n + faces.generator(point, place)] = failed[point] ? not_a_number() : value;
    }
}

// Copies the lower triangle to the upper one, and scales both unless `scale` is null. A thread block takes a square,
// which it turns in shared memory so that it both reads and writes along rows.
KERNEL mirror(real* matrix, const double* scale, index_t n) {
    extern __shared__ real square[][WARP + 1];  // of WARP rows; the padding spreads a column over the banks
    index_t across = (n + WARP - 1) / WARP, top = blockIdx.x / across * WARP, left = blockIdx.x % across * WARP;
    if (left > top) return;
    int column = threadIdx.x % WARP;
    for (int row = threadIdx.x / WARP; row < WARP; row += MAX_THREADS / WARP) {
        index_t i = top + row, j = left + column;
        if (i >= n || j > i) continue;
        real entry = matrix[i * n + j];
        if (scale) matrix[i * n + j] = entry = entry * (scale[i] * scale[j]);
        square[row][column] = entry;
    }
    __syncthreads();
    for (int row = threadIdx.x / WARP; row < WARP; row += MAX_THREADS / WARP) {
        index_t i = left + row, j = top + column;
        if (j < n && j > i) matrix[i * n + j] = square[column][row];
    }
}
