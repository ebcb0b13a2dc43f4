// The triangular solve that the pivots on G and the QR method share.
#pragma once
#include "../solvers/face.h"

// Solves R out = right, where R[k][i] is rows[k * pitch + face[i]].
// Each entry waits for the one before, so one warp takes a panel of rows by shuffles, with no barrier between them.
__device__ inline void solve_upper(const double* rows, index_t pitch, Members face, const double* right, double* out) {
    INNER_LOOP for (int end = face.size; end > 0; end -= LANES) {
        int first = max(end - LANES, 0);
        if (team_rank() < LANES) {
            int i = min(first + team_rank(), end - 1);  // spare lanes repeat the last row
            const double* row = rows + i * pitch;
            double rest = first + team_rank() < end ? right[i] : 0.0, reciprocal = 1 / row[face[i]];
            INNER_LOOP for (int k = end - 1; k > first; --k) {
                double value = of_lane(k - first, rest * reciprocal);
                if (i < k) rest -= value * row[face[k]];
            }
            if (first + team_rank() < end) out[i] = rest * reciprocal;
        }
        team_sync();
        if (!first) return;
        FOR_THREADS(i, first) {
            double rest = right[i];
            INNER_LOOP for (int k = end - 1; k >= first; --k) rest -= out[k] * rows[i * pitch + face[k]];
            out[i] = rest;
        }
        right = out;
        team_sync();
    }
}
