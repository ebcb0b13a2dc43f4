// What the extension module calls. solvers.cpp and passes.cpp fill in these tables, once for each instruction set.
#pragma once
#include "../records.h"

constexpr int MOST_LANE_GENERATORS = 24;  // the lanes' arrays then take 35 kB of the stack

// Of a batch: its points, the rows of A, and the generators.
struct Sizes {
    index_t points;
    int m, n;
};

// The arguments of Backend.active_set. Another thread may set `stop`, and the answers are then of no use.
struct FitCall {
    PointJob job;
    FitRule rule;
    PointTerms terms;
    PointMatrices own;
    const double* z;
    PointAnswers answers;
    Sizes sizes;
    index_t column_pitch;
    const bool* stop;
};

// Some numbers, or with no stride one that stands for all.
struct Numbers {
    const double* data;
    index_t stride;
};

// A small problem as the user stated it, with nothing checked but its shapes. For a QP, `matrix` is Q and `z` is b.
struct SmallCall {
    Sizes sizes;
    const double *matrix, *z;
    PerPoint start;
    Numbers lower, upper, weights;
    const double* total;
    double ridge, l1;
    index_t max_steps;
    bool single, in_lanes;

    double* x;
    double *image, *rest;  // a QP has Qx + b as its image, and no rest
    double *objective, *residual, *distance;
    index_t* pivots;
};

// The linear constraints of such a problem, on `count` rows of C.
struct SmallConstraints {
    index_t count;
    const double* matrix;
    Numbers lower, upper;
    ConstraintRule rule;
    QuadraticRule multiplier_rule;
    double* multipliers;
};

struct Solvers {
    void (*fit_points)(const FitCall&);
    void (*minimise_points)(const QuadraticJob&, const PointTerms&, const Coefficients&, Sizes, const bool* stop);
    void (*fit_points_by_qr)(const QRJob&, const QRRule&, const PointTerms&, const double* z, const Coefficients&,
                             Sizes, const bool* stop);
    // These return whether every point is certified.
    bool (*fit_small)(const SmallCall&, const FitRule&);
    bool (*minimise_small)(const SmallCall&, const QuadraticRule&);
    bool (*fit_constrained)(const SmallCall&, const FitRule&, const SmallConstraints&);
    bool (*minimise_constrained)(const SmallCall&, const QuadraticRule&, const SmallConstraints&);
};

struct Shape {
    index_t rows, columns;
};

template <typename Index>
struct Csr {
    const Index *starts, *columns;
    const double* values;
};

// A symmetric matrix, whose row order[j] is eliminated as number j. `places` is the inverse of that.
struct OrderedMatrix {
    Csr<index_t> matrix;
    const index_t *order, *places;
};

// What goes on its diagonal. The rows after those of the generators are a border, which gets minus one.
struct Shifted {
    index_t generators;
    const double* shifts;
    const bool* face;  // or null; the rows of the others become those of the identity
};

// L by columns, each of which starts with its entry of D in place of a one.
struct SparseFactor {
    int n;
    const index_t* starts;
    const int* rows;
    double* values;
};

// Entry i of a product takes from diagonal d its number i + shifts[d], times the vector's i + offsets[d].
struct Diagonals {
    const double* entries;
    Shape shape;
    const index_t *offsets, *shifts;
};

// The entries from `first` to `last` of a matrix's product with each of some vectors.
struct Products {
    const double* vectors;
    double* out;
    index_t count, length, out_length, first, last;
};

// The passes that read arrays of this type.
template <typename Real>
struct TypedPasses {
    void (*picard_step)(PicardState<Real>, const double* scale, bool tuned, Box, Shape);
    void (*picard2_step)(Picard2State<Real>, const Real* solved, double shift, double relaxation, Box, Shape);
    void (*newton_step)(NewtonState<Real>, const Real* x, const Real* gradient, const Real* slack, Box, Shape);
    void (*kkt_residual)(const Real* x, const Real* gradient, double* residual, Box, Shape);
    void (*add_gradient)(const Real* matrix, Shape, const Real* x, const Real* z, Real* image, Real* out);
    void (*add_wide_gradient)(const Real* matrix, Shape, const double* x, const double* z, double* image, double* out);
    void (*add_rows)(const Real* matrix, Shape, const double* weights, double* out);
    void (*row_dots)(const Real* matrix, Shape, const double* vector, double* out);
    void (*add_squares)(const Real* matrix, Shape, double* of_rows, double* of_columns);
    void (*add_gram)(const Real* matrix, Shape, Shape strides, double* row_squares, double* gram);
};

struct Passes {
    TypedPasses<double> doubles;
    TypedPasses<float> singles;
    void (*tally)(const double* gap, const double* aim, bool* done, double* summary, index_t points, index_t shares);
    void (*reduce_points)(const double* columns, const double* factor, const double* z, double* reduced,
                          double* lengths, Sizes);
    void (*solve_faces)(PerPoint grams, const bool* faces, const double* rows, double* out, Sizes);
    bool (*factor_lower)(double* matrix, int n);
    void (*substitute)(const double* lower, double* rows, Shape, bool goes_back);
    void (*are_definite)(const double* stack, const double* shifts, bool* out, Sizes);
    void (*short_csr_products)(Csr<int>, Products);
    void (*long_csr_products)(Csr<index_t>, Products);
    void (*diagonal_products)(Diagonals, Products);
    void (*solve_tridiagonal)(double shift, double factor, double* rows, Shape);
    bool (*factor_sparse)(OrderedMatrix, Shifted, SparseFactor);
    void (*solve_sparse)(SparseFactor, double* x);
};

namespace baseline {
extern const Solvers solvers;
extern const Passes passes;
}  // namespace baseline

namespace avx2 {
extern const Solvers solvers;
extern const Passes passes;
}  // namespace avx2

namespace avx512 {
extern const Solvers solvers;
extern const Passes passes;
}  // namespace avx512
