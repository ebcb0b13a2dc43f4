// What the QR method and the passes over its matrix share.
//
// The matrix has m rows, of which the first is the sum if there is one. Its columns are the n generators, then
// z - Ax, and then one to work in. All but the last are reflected so that the face's generators form a triangle.
#pragma once
#include "face.h"

namespace {

// Terms that one accumulator may take before their rounding could pass for a generator's height.
constexpr int RUN_TERMS = 16;

// Sums over the rows from `first` to before `last`, by calls of sum_run(start, end) for `run` rows at a time.
//
// Like entries round alike, so the error of a plain sum grows with the number of rows, and a dependent generator of a
// tall A would then seem independent. Here each run makes up for what was lost of the one before, as in Kahan's sum.
template <typename SumRun>
DEVICE ALWAYS_INLINE double sum_in_runs(int first, int last, int run, SumRun sum_run) {
    double sum = 0, surplus = 0;
    ROLLED for (int start = first; start < last; start += run) {
        double term = sum_run(start, fewer(start + run, last)) - surplus, next = sum + term;
        surplus = (next - sum) - term;
        sum = next;
    }
    return sum;
}

struct QRVectors : Face<true> {
    static constexpr int VECTORS = 5 + LIMIT_VECTORS;

    int m;

    // They take VECTORS times padded(generators + 2) doubles of the store, and then m.
    DEVICE QRVectors(double* store, const PointTerms& terms, int rows, int generators)
        : m(rows + (terms.total.data ? 1 : 0)) {
        sum_is_fixed = terms.total.data;
        n = generators;
        solution = store;
        members = (index_t*)(store + 4 * pitch());
        limits = store + 5 * pitch();
    }

    DEVICE index_t pitch() const { return padded(n + 2); }
    DEVICE double* pull() const { return solution + pitch(); }
    DEVICE double* scratch() const { return solution + 2 * pitch(); }
    // By position in the face: the part of z - Ax in its span, which is zero unless there is a linear term.
    DEVICE double* tilt() const { return solution + 3 * pitch(); }
    // With a sum, its first entry is the sum's multiplier, which is no part of any row.
    DEVICE double tilt_in_row(int i) const { return i >= has_total() && i < size ? tilt()[i] : 0.0; }
    // The rounding in an entry is about eps times the size of its row and that of its generator.
    // These are the squares of the rows' sizes.
    DEVICE double* row_squares() const { return solution + VECTORS * pitch(); }
};

enum class PassKind : char {
    NONE,
    LOAD,       // forms the matrix; with a sum, whose gap is in place, the leader eliminates it from the other rows
    REFLECT,    // reflects every column but the reflection's own
    FIND_PULL,  // sets `pull` for the generators off the face
};

struct Pass {
    PassKind kind;
    int column, first, last;  // of a reflection, which zeroes rows first + 1 to last - 1 of that column
    double top;               // the first entry of its normal, whose others are the column's
    double height;            // what is left in row `first`
};

}  // namespace
