// The records of gpuproj/backends/state.py, which explains their members. An empty array is a null pointer.
#pragma once
#include "basics.h"

// An array that all points share has no stride.
struct PerPoint {
    const double* data;
    index_t stride;
};

struct Box {
    const double* lower;
    const double* upper;
};

template <typename Real>
struct PicardState {
    double* x;
    double* gradient;
    Real* direction;
    const Real* curvature;
    double* control;
    double* gap;
};

template <typename Real>
struct Picard2State {
    double* u;
    const double* anchor;
    const double* gradient;
    Real* rhs;
    double* gap;
};

template <typename Real>
struct NewtonState {
    bool* face;
    Real* u;
    double* gap;
};

struct PointJob {
    const double* columns;
    const double* scale;
    const double* diagonal;
    const double* gram;
    const double* whole;
    const double* damping;
    index_t most_members;
    index_t rows;
    index_t max_steps;
    index_t warm;
    index_t single;
    index_t in_lanes;
};

struct FitRule {
    double max_miss;
    double max_rounding;
    double max_change;
    double tilt;
    double noise;
    double max_drift;
    double max_length;
    double max_single_length;
    double lightness;
    double drowning_lightness;
    double ordinary_spread;
};

struct PointAnswers {
    double* x;
    double* image;
    double* rest;
    double* distance;
    double* residual;
    bool* certified;
    index_t* pivots;
};

struct PointTerms {
    PerPoint lower;
    PerPoint upper;
    PerPoint linear;
    PerPoint summands;
    PerPoint total;
};

struct PointMatrices {
    PerPoint matrix;
    PerPoint row_factors;
    PerPoint damping;
};

struct QuadraticJob {
    PerPoint gram;
    PerPoint scale;
    PerPoint floor;
    PerPoint norm;
    PerPoint noise;
    PerPoint reach;
    PerPoint below_zero;
    const double* whole;
    index_t max_steps;
    index_t warm;
};

struct QuadraticRule {
    double max_length;
    double asymmetry;
    double least_share;
    double least_definite;
    double definite_floor;
    double definite_noise;
    double singular_floor;
    double singular_noise;
    double definite_reach;
    double singular_reach;
    double slope_noise;
    double free_share;
    double max_residual;
};

struct ConstraintRule {
    double max_length;
    double most_inverse;
    double most_gap;
    double most_pull;
    double max_miss;
    double max_rounding;
    double least_term;
    double most_padding;
    double least_limit;
    double most_limit;
};

struct QRJob {
    PerPoint columns;
    PerPoint lengths;
    PerPoint row_sizes;
    PerPoint generator_sizes;
    const double* priority;
    index_t max_steps;
};

struct QRRule {
    double miss;
    double tilt;
    double height_noise;
    double slope_noise;
    double reach;
};

struct Coefficients {
    double* x;
    bool* finished;
    index_t* pivots;
};

namespace {

// The rows of a point's own matrix: all m, unless damping goes below those that are fitted.
DEVICE inline index_t own_rows(const PointMatrices& own, index_t fitted_rows, index_t m) {
    return own.damping.data ? fitted_rows : m;
}

DEVICE inline const double* row_of(PerPoint array, index_t point) {
    return array.data ? array.data + point * array.stride : nullptr;
}

// Entry j of a point's row, or the usual value if there is no array.
DEVICE inline double entry_of(PerPoint array, index_t point, index_t j, double usual) {
    return array.data ? array.data[point * array.stride + j] : usual;
}

}  // namespace
