// Lays out a block of G for each point, and its right-hand side, as cuSOLVER's batched Cholesky wants them.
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
KERNEL pack_blocks(Faces faces, const double* grams, index_t gram_stride, const double* diagonals, double* blocks,
                   double** addresses) {
    index_t point = blockIdx.x / faces.padded, place = blockIdx.x % faces.padded;
    index_t size = faces.size(point), i = faces.generator(point, place);
    const double* source = grams + point * gram_stride + i * faces.n;
    double* packed = blocks + blockIdx.x * faces.padded;
    FOR_THREADS(column, faces.padded) {
        double entry = place < size && column < size ? source[faces.generator(point, column)] : column == place;
        packed[column] = column == place && diagonals ? entry + diagonals[point * faces.n + i] : entry;
    }
    if (place == 0 && threadIdx.x == 0) addresses[point] = packed;
}

// These two take a thread block for each point.
KERNEL pack_rows(Faces faces, const double* rows, double* packed, double** addresses) {
    index_t point = blockIdx.x;
    packed += point * faces.padded;
    FOR_THREADS(place, faces.padded)
        packed[place] = place < faces.size(point) ? rows[point * faces.n + faces.generator(point, place)] : 0.0;
    if (threadIdx.x == 0) addresses[point] = packed;
}

KERNEL unpack_rows(Faces faces, const double* packed, const int* failed, double* rows) {
    index_t point = blockIdx.x;
    FOR_THREADS(place, faces.n) {
        double value = place < faces.size(point) ? packed[point * faces.padded + place] : 0.0;
        rows[point * faces.n + faces.generator(point, place)] = failed[point] ? not_a_number() : value;
    }
}
