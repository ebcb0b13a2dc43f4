// A GPU's passes over the QR method's matrix, which take most of its time. One block can do a pass, or many share it.
#pragma once
#include "../solvers/qr_work.h"
#include "substitution.cuh"

// The matrix is kept by rows, so that neighbouring threads read neighbouring entries.
// With its vectors it takes (m + 9) (n + 2) + m doubles of global memory.
struct QRMatrix : QRVectors {
    __device__ QRMatrix(double* workspace, index_t team, const PointTerms& terms, int rows, int n)
        : QRVectors(workspace + team * doubles(rows + (terms.total.data ? 1 : 0), n), terms, rows, n) {}

    __device__ static index_t doubles(index_t m, index_t n) { return (m + VECTORS) * (n + 2) + m; }

    __device__ double& at(index_t i, index_t j) const { return solution[m + (VECTORS + i) * pitch() + j]; }

    // The part of a product of two columns that comes from one in `stride` of the rows.
    __device__ double column_product(int j, int other, int first, int last, int stride) const {
        return sum_in_runs(first, last, RUN_TERMS * stride, [&](int start, int end) {
            double total = 0;
            FEW_AT_ONCE for (int i = start; i < end; i += stride) total += at(i, j) * at(i, other);
            return total;
        });
    }

    __device__ double column_length(int j, int first, int last) const {
        return sqrt(team_sum(column_product(j, j, first + team_rank(), last, team_size())));
    }

    // Puts in `solution` the combination of the face's generators that is nearest to column j.
    __device__ void express(int j) const {
        FOR_THREADS(k, size) scratch()[k] = at(k, j);
        team_sync();
        solve_upper(&at(0, 0), pitch(), face(), scratch(), solution);
    }

    // Solves in place with the transpose of the face's triangle.
    __device__ void forward_substitute(double* vector) const {
        ROLLED for (int k = 0; k < size; ++k) {
            double value = vector[k] / at(k, members[k]);
            team_sync();
            FOR_THREADS(i, size - k) vector[k + i] = i ? vector[k + i] - value * at(k, members[k + i]) : value;
            team_sync();
        }
    }
};

constexpr int HELPER_COLUMNS = 8;  // whose entries in a row fill two of the memory's sectors

// A block takes `width` columns at a time: one for each thread, or HELPER_COLUMNS with their rows divided into slices.
struct Share {
    int block, blocks, width;

    __device__ int slice() const { return team_rank() / width; }
    __device__ int slices() const { return team_size() / width; }
    __device__ int place() const { return team_rank() % width; }

    // The whole block must call it. All the threads of a column get its sum.
    __device__ double column_sum(double value) const {
        __shared__ double partial[MAX_THREADS / WARP][HELPER_COLUMNS];
        if (slices() == 1) return value;
        for (int offset = WARP / 2; offset >= HELPER_COLUMNS; offset /= 2) {
            value += __shfl_xor_sync(ALL_LANES, value, offset);
        }
        __syncthreads();  // the last call's readers are done
        if (threadIdx.x % WARP < HELPER_COLUMNS) partial[threadIdx.x / WARP][threadIdx.x % WARP] = value;
        __syncthreads();
        value = 0;
        ROLLED for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) {
            value += partial[warp][threadIdx.x % HELPER_COLUMNS];
        }
        return value;
    }
};

// The whole block goes round together, so j may be past the end.
#define FOR_COLUMNS(j, share, count)                                                                      \
    ROLLED for (int j = (share).block * (share).width + (share).place(); (j) - (share).place() < (count); \
                (j) += (share).blocks * (share).width)
#define FOR_SLICE(i, share, first, last) for (int i = (first) + (share).slice(); (i) < (last); (i) += (share).slices())

__device__ inline void load(const QRMatrix& w, Share share, const double* columns, const double* z) {
    int lead = w.has_total(), leader = lead ? (int)w.members[0] : 0;
    index_t rows = w.m - lead;
    FOR_COLUMNS(j, share, w.n) {
        if (j >= w.n) continue;
        const double* source = columns + j * rows;
        double ratio = lead ? w.summand(j) / w.summand(leader) : 0;
        if (lead && share.slice() == 0) w.at(0, j) = w.summand(j);
        ROLLED FOR_SLICE(i, share, 0, rows) {
            if (lead) w.at(1 + i, j) = j == leader ? 0 : source[i] - ratio * columns[leader * rows + i];
            else w.at(i, j) = source[i];
        }
    }
    // A thread takes each row of z - Ax.
    ROLLED for (int i = share.block * team_size() + team_rank(); i < rows; i += share.blocks * team_size()) {
        double rest = z[i];
        ROLLED for (int j = 0; j < w.n; ++j) {
            if (w.x[j] != 0) rest -= w.x[j] * columns[j * rows + i];
        }
        w.at(lead + i, w.n) = lead ? rest - w.at(0, w.n) / w.summand(leader) * columns[leader * rows + i] : rest;
    }
}

// Those already in the triangle are zero in these rows, and stay so.
__device__ inline void reflect(const QRMatrix& w, Share share, const Pass& pass) {
    FOR_COLUMNS(j, share, w.n + 1) {
        int last = j <= w.n && j != pass.column ? pass.last : 0;
        bool has_top = last && share.slice() == 0;
        double weight = has_top ? pass.top * w.at(pass.first, j) : 0.0;
        weight += w.column_product(pass.column, j, pass.first + 1 + share.slice(), last, share.slices());
        weight = share.column_sum(weight);
        if (weight == 0) continue;
        weight /= pass.height * pass.top;
        if (has_top) w.at(pass.first, j) += weight * pass.top;
        FEW_AT_ONCE FOR_SLICE(i, share, pass.first + 1, last) w.at(i, j) += weight * w.at(i, pass.column);
    }
}

__device__ inline void find_pull(const QRMatrix& w, Share share, bool slopes) {
    FOR_COLUMNS(j, share, w.n) {
        double total = 0;
        if (j < w.n) {
            total = w.column_product(j, w.n, w.size + share.slice(), w.m, share.slices());
            ROLLED FOR_SLICE(k, share, 0, slopes ? w.size : 0) total += w.at(k, j) * w.tilt()[k];
        }
        total = share.column_sum(total);
        if (j < w.n && share.slice() == 0) w.pull()[j] = total - w.linear(j);
    }
}
