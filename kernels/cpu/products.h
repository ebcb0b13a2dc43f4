// Products of dense, sparse and banded matrices with a few vectors, which are bound by memory.
#pragma once
#include "buffer.h"
#include "kernels.h"
#include "vectors.h"

namespace {

// Sets image to Ax and adds A'(Ax - z) to out. While four rows stream in, the last four are added from cache.
template <typename Entry, typename Real>
void add_gradient(const Entry* matrix, Shape shape, const Real* x, const Real* z, Real* image, Real* out) {
    index_t m = shape.rows, n = shape.columns;
    index_t whole = m - m % 4;
    Real a = 0, b = 0, c = 0, d = 0;
    for (index_t i = 0; whole && i <= whole; i += 4) {
        index_t top = fewer(i, whole - 4);
        const Entry *old = matrix + greater(i - 4, 0LL) * n, *rows = matrix + top * n;
        Real p = 0, q = 0, r = 0, s = 0;
        SUMMING(p, q, r, s) for (index_t j = 0; j < n; ++j) {
            p += rows[j] * x[j];
            q += rows[n + j] * x[j];
            r += rows[2 * n + j] * x[j];
            s += rows[3 * n + j] * x[j];
            out[j] += a * old[j] + b * old[n + j] + c * old[2 * n + j] + d * old[3 * n + j];
        }
        a = (image[top] = p) - z[top];
        b = (image[top + 1] = q) - z[top + 1];
        c = (image[top + 2] = r) - z[top + 2];
        d = (image[top + 3] = s) - z[top + 3];
    }
    for (index_t i = whole; i < m; ++i) {
        const Entry* row = matrix + i * n;
        Real product = 0;
        SUMMING(product) for (index_t j = 0; j < n; ++j) product += row[j] * x[j];
        image[i] = product;
        Real weight = product - z[i];
        INDEPENDENT for (index_t j = 0; j < n; ++j) out[j] += weight * row[j];
    }
}

template <typename Entry>
void add_rows(const Entry* matrix, Shape shape, const double* weights, double* out) {
    index_t m = shape.rows, n = shape.columns;
    index_t i = 0;
    for (; i + 4 <= m; i += 4) {
        const Entry* rows = matrix + i * n;
        double a = weights[i], b = weights[i + 1], c = weights[i + 2], d = weights[i + 3];
        INDEPENDENT for (index_t j = 0; j < n; ++j) {
            out[j] += a * rows[j] + b * rows[n + j] + c * rows[2 * n + j] + d * rows[3 * n + j];
        }
    }
    for (; i < m; ++i) {
        INDEPENDENT for (index_t j = 0; j < n; ++j) out[j] += weights[i] * matrix[i * n + j];
    }
}

template <typename Entry>
void row_dots(const Entry* matrix, Shape shape, const double* vector, double* out) {
    index_t m = shape.rows, n = shape.columns;
    for (index_t top = 0; top < m; top += 4) {
        auto place = [&](int r) { return fewer(top + r, shape.rows - 1); };  // at the edge, the last row is taken again
        const Entry *p = matrix + top * n, *q = matrix + place(1) * n, *r = matrix + place(2) * n,
                    *s = matrix + place(3) * n;
        double a = 0, b = 0, c = 0, d = 0;
        SUMMING(a, b, c, d) for (index_t j = 0; j < shape.columns; ++j) {
            a += p[j] * vector[j];
            b += q[j] * vector[j];
            c += r[j] * vector[j];
            d += s[j] * vector[j];
        }
        out[place(3)] = d;
        out[place(2)] = c;
        out[place(1)] = b;
        out[top] = a;
    }
}

template <typename Entry>
void add_squares(const Entry* matrix, Shape shape, double* of_rows, double* of_columns) {
    for (index_t i = 0; i < shape.rows; ++i, matrix += shape.columns) {
        double total = 0;
        SUMMING(total) for (index_t j = 0; j < shape.columns; ++j) {
            double square = (double)matrix[j] * matrix[j];
            of_columns[j] += square;
            total += square;
        }
        of_rows[i] = total;
    }
}

template <typename Index>
void csr_products(Csr<Index> matrix, Products products) {
    auto [starts, columns, values] = matrix;
    for (index_t k = 0; k < products.count; ++k) {
        const double* vector = products.vectors + k * products.length;
        double* out = products.out + k * products.out_length;
        for (index_t i = products.first; i < products.last; ++i) {
            double even = 0, odd = 0;
            index_t entry = starts[i], end = starts[i + 1];
            for (; entry + 1 < end; entry += 2) {
                even += values[entry] * vector[columns[entry]];
                odd += values[entry + 1] * vector[columns[entry + 1]];
            }
            if (entry < end) even += values[entry] * vector[columns[entry]];
            out[i] = even + odd;
        }
    }
}

inline void diagonal_products(Diagonals diagonals, Products products) {
    constexpr index_t BLOCK = 2048;  // entries of a product, which stay in the nearest cache while the diagonals pass
    for (index_t k = 0; k < products.count; ++k) {
        const double* vector = products.vectors + k * products.length;
        double* out = products.out + k * products.out_length;
        for (index_t start = products.first; start < products.last; start += BLOCK) {
            index_t stop = fewer(start + BLOCK, products.last);
            fill(out + start, stop - start, 0);
            for (index_t d = 0; d < diagonals.shape.rows; ++d) {
                index_t offset = diagonals.offsets[d], first_entry = d * diagonals.shape.columns + diagonals.shifts[d];
                index_t low = greater(start, -offset), high = fewer(stop, products.length - offset);
                INDEPENDENT for (index_t i = low; i < high; ++i) {
                    out[i] += diagonals.entries[first_entry + i] * vector[offset + i];
                }
            }
        }
    }
}

// Solves by the paper's triangular decomposition: d[m] = 1 + shift and d[i] = 2 + shift - 1 / d[i + 1].
inline void solve_tridiagonal(double shift, double factor, double* rows, Shape shape) {
    index_t m = shape.columns, known = 0;
    Buffer buffer(m + 1);
    double* inverses = buffer.data();  // of d, from the last; the recurrence soon reaches its fixed point
    inverses[0] = 1 / (1 + shift);
    for (; known < m - 1 && (known == 0 || inverses[known] != inverses[known - 1]); ++known) {
        inverses[known + 1] = 1 / (2 + shift - inverses[known]);
    }
    for (index_t k = 0; k < shape.rows; ++k, rows += m) {
        double carry = 0;
        for (index_t i = 0; i < m; ++i) {
            double inverse = inverses[fewer(i, known)];
            rows[m - 1 - i] = carry = carry * inverse + factor * rows[m - 1 - i] * inverse;
        }
        carry = 0;
        for (index_t i = 0; i < m; ++i) rows[i] = carry = rows[i] + carry * inverses[fewer(m - 1 - i, known)];
    }
}

}  // namespace
