// Cholesky factors, solves and tests on small matrices.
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

// Overwrites the lower triangle with its Cholesky factor. Returns whether there is one.
inline bool factor_lower(double* matrix, int n) {
    Cholesky cholesky(n);
    bool has_factor = cholesky.factor(n, [&](int i, double* row) {
        for (index_t j = i; j < n; ++j) row[j] = matrix[j * n + i];
    });
    for (index_t i = 0; i < n && has_factor; ++i) {
        for (int j = 0; j <= i; ++j) matrix[i * n + j] = cholesky.row(j)[i];
        has_factor = matrix[i * n + i] < infinity();
    }
    return has_factor;
}

// Multiplies each row by inv(L), and then if need be by the transpose of that.
inline void substitute(const double* lower, double* rows, Shape shape, bool goes_back) {
    index_t n = shape.columns;
    for (double* x = rows; x < rows + shape.rows * n; x += n) {
        for (index_t i = 0; i < n; ++i) x[i] = (x[i] - dot(lower + i * n, x, i)) / lower[i * n + i];
        for (index_t i = n - 1; i >= 0 && goes_back; --i) {
            x[i] /= lower[i * n + i];
            add_multiple(x, -x[i], lower + i * n, i);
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
