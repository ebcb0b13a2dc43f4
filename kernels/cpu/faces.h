// Cholesky solves and tests on many small matrices.
#pragma once
#include "cholesky.h"
#include "kernels.h"

namespace {

// Sets the solution on each point's face, or NaN throughout if its block has no factor.
inline void solve_faces(PerPoint grams, const bool* faces, const double* rows, double* out, Sizes sizes) {
    int n = sizes.n;
    Cholesky cholesky(n);
    Buffer members(n + 1), solution(n);
    auto* index = (index_t*)members.data();
    double* x = solution.data();
    for (index_t p = 0; p < sizes.points; ++p, faces += n, rows += n, out += n) {
        int size = 0;
        for (int j = 0; j < n; ++j) {
            index[size] = j;
            size += faces[j];
        }
        bool has_factor = cholesky.factor(size, [&](int i, double* row) {
            const double* source = row_of(grams, p) + index[i] * n;
            for (int j = i; j < size; ++j) row[j] = source[index[j]];
            cholesky.right_side(i) = rows[index[i]];
        });
        fill(out, n, has_factor ? 0 : __builtin_nan(""));
        for (int i = has_factor ? size - 1 : -1; i >= 0; --i) {
            const double* row = cholesky.row(i);
            out[index[i]] = x[i] = (cholesky.right_side(i) - dot(row + i + 1, x + i + 1, size - i - 1)) / row[i];
        }
    }
}

inline void are_definite(const double* stack, const double* shifts, bool* out, Sizes sizes) {
    Cholesky cholesky(sizes.n);
    for (index_t p = 0; p < sizes.points; ++p) {
        out[p] = cholesky.factor_shifted(stack + p * sizes.n * sizes.n, sizes.n, shifts[p]);
    }
}

}  // namespace
