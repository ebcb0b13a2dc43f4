// What the two per-point solvers share. A team works on one point. Its scalars are the same in every thread,
// and every function that writes an array ends with a barrier.
#ifndef GPUPROJ_FACE_CUH
#define GPUPROJ_FACE_CUH
#include "common.cuh"

struct Face {
    double* x;         // the coefficients
    double* solution;  // by position in the face
    index_t* members;
    int n, size;

    // Solves R solution = right in place of `right`, where R[k][i] is rows[k * pitch + members[i]].
    __device__ void back_substitute(const double* rows, index_t pitch, double* right) {
        for (int k = size - 1; k >= 0; --k) {
            index_t j = members[k];
            double value = right[k] / rows[k * pitch + j];
            FOR_THREADS(i, k) right[i] -= value * rows[i * pitch + j];
            if (team_rank() == 0) solution[k] = value;
            team_sync();
        }
    }

    // Moves x towards the solution as far as is feasible. Returns the position that stopped it, or -1.
    __device__ int first_to_block() {
        Best first{0, -1};
        FOR_THREADS(k, size) {
            double now = x[members[k]];
            if (solution[k] <= 0) first.offer(now > 0 ? -fmin(now / (now - solution[k]), 1.0) : 0.0, k);
        }
        first = team_best(first);
        FOR_THREADS(k, size) {
            double& value = x[members[k]];
            value = first.index < 0 ? solution[k] : fmax(value - first.value * (solution[k] - value), 0.0);
            if (k == first.index) value = 0;
        }
        team_sync();
        return first.index;
    }

    __device__ void remove(int position) {
        --size;
        if (team_rank() == 0)
            for (int k = position; k < size; ++k) members[k] = members[k + 1];
        team_sync();
    }
};

__device__ inline double length_of(const double* vector, index_t count, index_t stride = 1) {
    double total = 0;
    FOR_THREADS(i, count) total += vector[i * stride] * vector[i * stride];
    return sqrt(team_sum(total));
}

#endif
