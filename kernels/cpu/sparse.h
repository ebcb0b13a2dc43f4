// What the sparse factors and the diagonals need beside SciPy. It follows indices, so it is compiled for the baseline
// alone.
#pragma once
#include <vector>

#include "kernels.h"

// Calls visit(row, column) for each entry of a Cholesky factor, row by row, by climbing the elimination tree.
// Returns false, and gives up, once there have been more than `most_entries`.
template <typename Visit>
bool for_each_factor_entry(OrderedMatrix ordered, int n, index_t most_entries, Visit visit) {
    auto [matrix, order, places] = ordered;
    std::vector<int> parent(n, -1), last_row(n, -1);
    index_t entries = n;
    for (int row = 0; row < n && entries <= most_entries; ++row) {
        visit(row, row);
        for (index_t entry = matrix.starts[order[row]]; entry < matrix.starts[order[row] + 1]; ++entry) {
            for (auto column = (int)places[matrix.columns[entry]]; column < row && last_row[column] != row;
                 column = parent[column]) {
                last_row[column] = row;
                visit(row, column);
                ++entries;
                if (parent[column] < 0) parent[column] = row;
            }
        }
    }
    return entries <= most_entries;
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
