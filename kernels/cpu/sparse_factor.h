// The factor L D L' of a sparse symmetric matrix, whose pattern sparse.h has worked out.
#pragma once
#include <vector>

#include "buffer.h"
#include "kernels.h"
#include "vectors.h"

namespace {

// Finds the columns of L from left to right. Neighbours that end in the same rows form a run, and act on a later column
// together, by one dense product.
class Elimination {
   public:
    explicit Elimination(SparseFactor factor)
        : factor(factor), runs(factor.n), column(factor.n), update(padded(factor.n)) {
        fill(column.data(), factor.n, 0);
    }

    double* entries() const { return column.data(); }

    // Takes the earlier columns out of column j, whose `entries` have been set. Returns its pivot.
    double eliminate(int j, bool is_coupled) {
        for (int first = runs[j].first_waiting, next; first >= 0; first = next) {
            next = runs[first].next_waiting;
            if (is_coupled) subtract_run(first);
            advance(first);
        }
        double pivot = entries()[j], inverse = 1 / pivot;
        for (index_t entry = factor.starts[j]; entry < factor.starts[j + 1]; ++entry) {
            factor.values[entry] = entries()[factor.rows[entry]] * inverse;
            entries()[factor.rows[entry]] = 0;
        }
        add_to_run(j);
        return factor.values[factor.starts[j]] = pivot;
    }

   private:
    // That of the run which starts at a column. It waits in a list, for the column of the first row that it has left.
    struct Run {
        int last = 0, rows_left = 0, next_waiting = -1;
        int first_waiting = -1;  // for this column
    };

    int length(int j) const { return (int)(factor.starts[j + 1] - factor.starts[j]); }

    void subtract_run(int first) const {
        Run run = runs[first];
        const int* rows = factor.rows + factor.starts[first + 1] - run.rows_left;
        auto tail = [&](int j) { return factor.values + factor.starts[j + 1] - run.rows_left; };
        auto weight = [&](int j) { return *tail(j) * factor.values[factor.starts[j]]; };
        const double* sum = tail(first);
        double multiple = weight(first);
        if (run.last > first) {
            RowSum together(update.data(), nullptr, run.rows_left);
            for (int j = first; j <= run.last; ++j) together.add(weight(j), tail(j));
            together.finish();
            sum = update.data();
            multiple = 1;
        }
        if (multiple == 0) return;
        double* out = entries();
        for (int i = 0; i < run.rows_left; ++i) out[rows[i]] -= multiple * sum[i];
    }

    void advance(int first) {
        Run& run = runs[first];
        if (--run.rows_left == 0) return;
        Run& awaited = runs[factor.rows[factor.starts[first + 1] - run.rows_left]];
        run.next_waiting = awaited.first_waiting;
        awaited.first_waiting = first;
    }

    void add_to_run(int j) {
        bool continues = j > 0 && length(j - 1) == length(j) + 1 && factor.rows[factor.starts[j - 1] + 1] == j;
        if (!continues) {
            latest = j;
            runs[j].rows_left = length(j);
            advance(j);
        }
        runs[latest].last = j;
    }

    SparseFactor factor;
    std::vector<Run> runs;
    Buffer column, update;
    int latest = 0;  // the first column of the last run
};

// Returns whether the pivots are positive for the generators, and negative for the border.
inline bool factor_sparse(OrderedMatrix ordered, Shifted shifted, SparseFactor factor) {
    auto [matrix, order, places] = ordered;
    auto is_inside = [&](index_t i) { return i >= shifted.generators || !shifted.face || shifted.face[i]; };
    Elimination elimination(factor);
    for (int j = 0; j < factor.n; ++j) {
        index_t own = order[j];
        bool is_generator = own < shifted.generators;
        elimination.entries()[j] = is_inside(own) ? (is_generator ? shifted.shifts[own] : -1) : 1;
        for (index_t entry = matrix.starts[own]; entry < matrix.starts[own + 1] && is_inside(own); ++entry) {
            index_t other = matrix.columns[entry];
            if (places[other] >= j && is_inside(other)) elimination.entries()[places[other]] += matrix.values[entry];
        }
        double pivot = elimination.eliminate(j, is_inside(own));
        if (!(is_generator ? pivot > 0 : pivot < 0)) return false;
    }
    return true;
}

// Solves in place, for a vector that is in the order of the factor.
inline void solve_sparse(SparseFactor factor, double* x) {
    const index_t* starts = factor.starts;
    const int* rows = factor.rows;
    const double* values = factor.values;
    for (index_t j = 0; j < factor.n; ++j) {
        double value = x[j];
        for (index_t entry = starts[j] + 1; entry < starts[j + 1] && value != 0; ++entry) {
            x[rows[entry]] -= value * values[entry];
        }
    }
    for (index_t j = factor.n - 1; j >= 0; --j) {
        double sum = 0;
        SUMMING(sum) for (index_t entry = starts[j] + 1; entry < starts[j + 1]; ++entry) {
            sum += values[entry] * x[rows[entry]];
        }
        x[j] = x[j] / values[starts[j]] - sum;
    }
}

}  // namespace
