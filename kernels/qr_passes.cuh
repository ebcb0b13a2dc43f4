// The passes over its matrix that take most of the QR method's time. One block can do a pass, or many can share it.
#ifndef GPUPROJ_QR_PASSES_CUH
#define GPUPROJ_QR_PASSES_CUH
#include "face.cuh"

// The records of gpuproj/backends/state.py.
struct QRJob {
    PerPoint columns;
    const double* priority;
    index_t max_steps;
    double min_warm_height;
};

struct QRRule {
    double distance_noise;
    double pull_noise;
    double gain_noise;
    double height_noise;
    double least_height_noise;
    double most_growth;
};

// What one point needs, in global memory. With m counting the row of a sum, it takes (m + 10) (n + 2) + m doubles.
struct QRWork : Face<true> {
    int m;
    index_t pitch;

    __device__ QRWork(double* workspace, index_t team, const PointTerms& terms, int rows, int generators) {
        sum_is_fixed = terms.total.data, m = rows + sum_is_fixed, n = generators, pitch = n + 2;
        solution = workspace + team * ((m + 10) * pitch + m);
        members = (index_t*)(solution + 5 * pitch), limits = solution + 6 * pitch;
    }

    __device__ double* pull() { return solution + pitch; }
    __device__ double* scratch() { return solution + 2 * pitch; }
    __device__ double* tilt() { return solution + 3 * pitch; }
    __device__ double* barred() { return solution + 4 * pitch; }
    // Each of the m rows has the generators, then z, and then the rest.
    __device__ double& at(index_t i, index_t j) { return solution[(10 + i) * pitch + j]; }
    // For each row, its place before the pivoting.
    __device__ index_t* origin() { return (index_t*)&at(m, 0); }

    __device__ void set_rest(int i, double held) { at(i, n + 1) = at(i, n) - held - (i < size ? tilt()[i] : 0.0); }
};

enum PassKind { NO_PASS, LOAD, REFLECT, FIND_REST, FIND_PULL };

struct Pass {
    PassKind kind;
    int column, first, last;  // of a reflection, which zeroes rows first + 1 to last - 1 of that column
    double top, height;
};

constexpr int HELPER_COLUMNS = 8;  // whose entries in a row fill two of the memory's sectors

// A block takes `width` columns at a time: one for each thread, or HELPER_COLUMNS with their rows divided into slices.
struct Share {
    int block, blocks, width;

    __device__ int slice() const { return threadIdx.x / width; }
    __device__ int slices() const { return blockDim.x / width; }

    // The whole block must call it. All the threads of a column get its sum.
    __device__ double column_sum(double value) const {
        __shared__ double partial[MAX_THREADS / WARP][HELPER_COLUMNS];
        if (slices() == 1) return value;
        for (int offset = WARP / 2; offset >= HELPER_COLUMNS; offset /= 2)
            value += __shfl_xor_sync(ALL_LANES, value, offset);
        __syncthreads();  // the last call's readers are done
        if (threadIdx.x % WARP < HELPER_COLUMNS) partial[threadIdx.x / WARP][threadIdx.x % WARP] = value;
        __syncthreads();
        value = 0;
        ROLLED for (int warp = 0; warp < blockDim.x / WARP; ++warp)
            value += partial[warp][threadIdx.x % HELPER_COLUMNS];
        return value;
    }
};

// The whole block goes round together, so j may be past the end.
#define FOR_COLUMNS(j, share, count)                                                                  \
    ROLLED for (int j = share.block * share.width + threadIdx.x % share.width;                        \
                j - (int)threadIdx.x % share.width < (count); j += share.blocks * share.width)
#define FOR_SLICE(i, share, first, last) for (int i = (first) + share.slice(); i < (last); i += share.slices())

// Copies the generators and z. With a sum, its row comes first and is eliminated by the leading member.
__device__ inline void load(QRWork& w, Share share, const double* columns, const double* z) {
    int lead = w.has_total();
    index_t rows = w.m - lead, leader = lead ? w.members[0] : 0;
    FOR_COLUMNS(j, share, w.n + 1) {
        if (j > w.n) continue;
        const double* source = j < w.n ? columns + j * rows : z;
        double weight = j < w.n ? w.summand(j) : w.total, ratio = lead ? weight / w.summand(leader) : 0;
        if (lead && share.slice() == 0) w.at(0, j) = weight;
        ROLLED FOR_SLICE(i, share, 0, rows)
            w.at(lead + i, j) = !lead ? source[i] : j == leader ? 0 : source[i] - ratio * columns[leader * rows + i];
    }
}

// Leaves the reflection's own column as it is. Those already in the triangle are zero in these rows, and stay so.
__device__ inline void reflect(QRWork& w, Share share, const Pass& pass) {
    FOR_COLUMNS(j, share, w.n + 1) {
        int last = j <= w.n && j != pass.column ? pass.last : 0;
        bool has_top = last && share.slice() == 0;
        double weight = has_top ? pass.top * w.at(pass.first, j) : 0.0;
        FEW_AT_ONCE FOR_SLICE(i, share, pass.first + 1, last) weight += w.at(i, pass.column) * w.at(i, j);
        weight = share.column_sum(weight);
        if (weight == 0) continue;
        weight /= pass.height * pass.top;
        if (has_top) w.at(pass.first, j) += weight * pass.top;
        FEW_AT_ONCE FOR_SLICE(i, share, pass.first + 1, last) w.at(i, j) += weight * w.at(i, pass.column);
    }
}

// Takes the held coefficients, which are in `scratch`, out of z. A warp takes each row.
__device__ inline void find_rest(QRWork& w, Share share) {
    int warps = blockDim.x / WARP;
    ROLLED for (int i = share.block * warps + threadIdx.x / WARP; i < w.m; i += share.blocks * warps) {
        double held = 0;
        ROLLED for (int j = threadIdx.x % WARP; j < w.n; j += WARP)
            if (w.scratch()[j] != 0) held += w.scratch()[j] * w.at(i, j);
        held = warp_sum(held);
        if (threadIdx.x % WARP == 0) w.set_rest(i, held);
    }
}

__device__ inline void find_pull(QRWork& w, Share share, bool slopes) {
    FOR_COLUMNS(j, share, w.n) {
        double total = 0;
        if (j < w.n) {
            FEW_AT_ONCE FOR_SLICE(i, share, w.size, w.m) total += w.at(i, j) * w.at(i, w.n + 1);
            ROLLED FOR_SLICE(k, share, 0, slopes ? w.size : 0) total += w.at(k, j) * w.tilt()[k];
        }
        total = share.column_sum(total);
        if (j < w.n && share.slice() == 0) w.pull()[j] = w.barred()[j] ? 0 : total - w.linear(j);
    }
}

#endif
