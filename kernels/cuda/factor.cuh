// A GPU's passes over the factor that ../solvers/pivoting.h keeps. ../cpu/factor.h says what each does.
#pragma once
#include "substitution.cuh"

struct Factor {
    double* rows;
    int n;

    // It takes rank times n doubles.
    __device__ double* lay_out(double* store, int generators, int rank) {
        rows = store;
        n = generators;
        return row(rank);
    }

    __device__ double* row(int k) const { return rows + (index_t)k * n; }

    template <typename Finish>
    __device__ void extend(int size, int j, const double* source, double, Finish finish) const {
        FOR_THREADS(i, n) {
            if (i == j) continue;  // other threads may still be reading its entries
            double remainder = source[i];
            INNER_LOOP for (int k = 0; k < size; ++k) remainder -= row(k)[j] * row(k)[i];
            row(size)[i] = finish(i, remainder);
        }
        team_sync();
    }

    __device__ void take_whole(const double* whole) const {
        ROLLED for (int k = 0; k < n; ++k) {
            FOR_THREADS(i, n) row(k)[i] = i >= k ? whole[(index_t)k * n + i] : 0.0;
        }
        team_sync();
    }

    // Finds the rotations of rows k and k + 1, for a panel of k. A lane follows a member's column.
    __device__ void find_rotations(Members face, int first, int end, double* cosines, double* sines) const {
        index_t j = face[min(first + team_rank(), end - 1)];
        double top = row(first)[j];
        INNER_LOOP for (int k = first; k < end; ++k) {
            double bottom = row(k + 1)[j], a = of_lane(k - first, top), b = of_lane(k - first, bottom);
            double radius = sqrt(a * a + b * b), c = a / radius, s = b / radius;
            if (team_rank() == 0) {
                cosines[k] = c;
                sines[k] = s;
            }
            top = c * bottom - s * top;
        }
    }

    __device__ void close_up(Members face, int position, double* target, double* sum_target, double* cosines,
                             double* sines) const {
        INNER_LOOP for (int first = position; first < face.size; first += LANES) {
            int end = min(first + LANES, face.size);
            if (team_rank() < LANES) find_rotations(face, first, end, cosines, sines);
            team_sync();
            FOR_THREADS(i, n + (sum_target ? 2 : 1)) {  // the extra threads turn the targets
                double* column = i < n ? rows + i : (i == n ? target : sum_target);
                index_t stride = i < n ? n : 1;
                double top = column[first * stride];
                INNER_LOOP for (int k = first; k < end; ++k) {
                    double bottom = column[(k + 1) * stride], c = cosines[k], s = sines[k];
                    column[k * stride] = c * top + s * bottom;
                    top = face[k] == i ? 0 : c * bottom - s * top;
                }
                column[end * stride] = top;
            }
            team_sync();
        }
    }

    __device__ void back_substitute(Members face, const double* right, double* out) const {
        solve_upper(rows, n, face, right, out);
    }

    // Solves for a panel of the steps. A lane follows a member's column.
    __device__ void find_steps(Members face, int first, int end, const double* pull, double* steps) const {
        int own = min(first + team_rank(), end - 1);
        index_t j = face[own];
        double rest = pull[j], reciprocal = 1 / row(own)[j];
        INNER_LOOP for (int k = first; k < end - 1; ++k) {
            double step = of_lane(k - first, rest * reciprocal);
            if (own > k) rest -= step * row(k)[j];
        }
        if (first + team_rank() < end) steps[own] = rest * reciprocal;
    }

    __device__ void eliminate(Members face, double* pull, double* steps) const {
        INNER_LOOP for (int first = 0; first < face.size; first += LANES) {
            int end = min(first + LANES, face.size);
            if (team_rank() < LANES) find_steps(face, first, end, pull, steps);
            team_sync();
            FOR_THREADS(i, n) {
                double rest = pull[i];
                INNER_LOOP for (int k = first; k < end; ++k) rest = i == face[k] ? 0 : rest - steps[k] * row(k)[i];
                pull[i] = rest;
            }
            team_sync();
        }
    }
};

__device__ inline void subtract_product(const double* gram, const double* x, int n, double* pull) {
    FOR_THREADS(i, n) {
        double value = pull[i];
        ROLLED for (int j = 0; j < n; ++j) {
            if (x[j] != 0) value -= x[j] * gram[(index_t)j * n + i];
        }
        pull[i] = value;
    }
    team_sync();
}
