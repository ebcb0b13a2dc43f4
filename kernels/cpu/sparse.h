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
