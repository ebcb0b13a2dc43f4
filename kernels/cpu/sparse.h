// What the sparse factors and the diagonals need beside SciPy. It follows indices, so it is compiled for the baseline
// alone.
#pragma once
#include <limits>
#include <vector>

#include "kernels.h"

// Counts the entries in each column of a Cholesky factor, by climbing the elimination tree. `counts` starts as ones.
// Past `most_entries` it gives up, and leaves an infinite count.
template <typename Index>
void count_factor_columns(Csr<Index> gram, index_t n, index_t most_entries, double* counts) {
    std::vector<index_t> parent(n, -1), last_row(n, -1);
    index_t entries = n;
    for (index_t row = 0; row < n; ++row) {
        for (index_t entry = gram.starts[row]; entry < gram.starts[row + 1]; ++entry) {
            for (index_t column = gram.columns[entry]; column < row && last_row[column] != row;
                 column = parent[column]) {
                last_row[column] = row;
                ++counts[column];
                ++entries;
                if (parent[column] < 0) parent[column] = row;
            }
        }
        if (entries > most_entries) {
            counts[row] = std::numeric_limits<double>::infinity();
            return;
        }
    }
}

// Solves in place with a triangle that is kept by columns, and whose diagonal has been moved to `pivots`.
template <typename Index>
void substitute(Csr<Index> triangle, const double* pivots, bool forward, double* rows, Shape shape) {
    auto [count, n] = shape;
    for (index_t k = 0; k < count; ++k, rows += n) {
        for (index_t step = 0; step < n; ++step) {
            index_t j = forward ? step : n - 1 - step;
            double value = rows[j] /= pivots[j];
            for (index_t entry = triangle.starts[j]; entry < triangle.starts[j + 1]; ++entry) {
                rows[triangle.columns[entry]] -= value * triangle.values[entry];
            }
        }
    }
}

// A symmetric band: row j of it holds the diagonal entry of column j, and then those below that.
struct Band {
    double* entries;
    index_t n, width;

    double* column(index_t j) const { return entries + j * width; }
    index_t length(index_t j) const { return width < n - j ? width : n - j; }
};

// Overwrites it with the unit triangle L and the inverse of D, where L D L' is the band. Returns whether it is
// definite.
inline bool factor_band(Band band) {
    for (index_t j = 0; j < band.n; ++j) {
        double* column = band.column(j);
        if (!(column[0] > 0)) return false;
        column[0] = 1 / column[0];
        for (index_t i = 1; i < band.length(j); ++i) {
            double multiple = column[i] * column[0];
            for (index_t below = i; below < band.length(j); ++below) {
                band.column(j + i)[below - i] -= multiple * column[below];
            }
            column[i] = multiple;
        }
    }
    return true;
}

inline void solve_band(Band factor, double* x) {
    for (index_t j = 0; j < factor.n; ++j) {
        for (index_t i = 1; i < factor.length(j); ++i) x[j + i] -= factor.column(j)[i] * x[j];
    }
    for (index_t j = factor.n - 1; j >= 0; --j) {
        double value = x[j] * factor.column(j)[0];
        for (index_t i = factor.length(j) - 1; i > 0; --i) value -= factor.column(j)[i] * x[j + i];
        x[j] = value;
    }
}

// Calls visit(j, diagonal, value) for each entry of a matrix of n columns that is kept by columns.
// The diagonals are numbered from the top right, so that the main one is n.
template <typename Index, typename Visit>
void for_each_entry(Csr<Index> columns, index_t n, Visit visit) {
    for (index_t j = 0; j < n; ++j) {
        for (index_t entry = columns.starts[j]; entry < columns.starts[j + 1]; ++entry) {
            visit(j, columns.columns[entry] - j + n, columns.values[entry]);
        }
    }
}
