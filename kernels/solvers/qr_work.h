// What the QR method and the passes over its matrix share.
//
// The matrix has m rows, of which the first is the sum if there is one. Its columns are the n generators, then z, and
// then the rest, which is z less the held generators. All are reflected so that the face's generators form a triangle.
#pragma once
#include "face.h"

namespace {

struct QRVectors : Face<true> {
    static constexpr int VECTORS = 6 + LIMIT_VECTORS;

    int m;

    // They take VECTORS times padded(generators + 2) doubles of the store, and then m.
    DEVICE QRVectors(double* store, const PointTerms& terms, int rows, int generators)
        : m(rows + (terms.total.data ? 1 : 0)) {
        sum_is_fixed = terms.total.data;
        n = generators;
        solution = store;
        members = (index_t*)(store + 5 * pitch());
        limits = store + 6 * pitch();
    }

    DEVICE index_t pitch() const { return padded(n + 2); }
    DEVICE double* pull() const { return solution + pitch(); }
    DEVICE double* scratch() const { return solution + 2 * pitch(); }
    // By position in the face: the part of z - Ax in its span, which is zero unless there is a linear term.
    DEVICE double* tilt() const { return solution + 3 * pitch(); }
    // Marks the generators that rounding turned back as soon as they entered.
    DEVICE double* barred() const { return solution + 4 * pitch(); }
    // For each row, its place before the pivoting.
    DEVICE index_t* origin() const { return (index_t*)(solution + VECTORS * pitch()); }
};

enum class PassKind : char {
    NONE,
    LOAD,       // copies the generators and z; with a sum, the leading member eliminates it from the other rows
    REFLECT,    // reflects every column but the reflection's own
    FIND_REST,  // takes the held coefficients, which are in `scratch`, and `tilt` out of z
    FIND_PULL,  // sets `pull` for the generators off the face
};

struct Pass {
    PassKind kind;
    int column, first, last;  // of a reflection, which zeroes rows first + 1 to last - 1 of that column
    double top;               // the first entry of its normal, whose others are the column's
    double height;            // what is left in row `first`
};

}  // namespace
