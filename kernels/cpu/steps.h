// Runs the fused steps, a point at a time.
#pragma once
#include "../solvers/steps.h"
#include "kernels.h"

namespace {

// Calls step(point, span, bounds_at) for each point. The bounds of the plain cone are compiled in, and cost nothing.
template <typename Step>
ALWAYS_INLINE void for_each_point(Box box, Shape shape, Step step) {
    for (index_t point = 0; point < shape.rows; ++point) {
        Span span{point * shape.columns, shape.columns};
        if (box.lower)
            step(point, span, [box](index_t at) { return Bounds<true, double>{box.lower[at], box.upper[at]}; });
        else step(point, span, [](index_t) { return Bounds<false, double>{0, infinity()}; });
    }
}

template <typename Real>
void picard_step(PicardState<Real> state, const double* scale, bool tuned, Box box, Shape shape) {
    for_each_point(box, shape, [&](index_t point, Span span, auto bounds_at) {
        Control& control = ((Control*)state.control)[point];
        double length = control.length;
        double fraction = tune_picard(measure_picard(state, scale, bounds_at, span, length), tuned, control);
        state.gap[point] = take_picard(state, scale, bounds_at, span, length, fraction, control.length);
    });
}

template <typename Real>
void picard2_step(Picard2State<Real> state, const Real* solved, double shift, double relaxation, Box box, Shape shape) {
    for_each_point(box, shape, [&](index_t point, Span span, auto bounds_at) {
        state.gap[point] = take_picard2(state, solved, shift, relaxation, bounds_at, span);
    });
}

template <typename Real>
void newton_step(NewtonState<Real> state, const Real* x, const Real* gradient, const Real* slack, Box box,
                 Shape shape) {
    for_each_point(box, shape, [&](index_t point, Span span, auto bounds_at) {
        state.gap[point] = take_newton(state, x, gradient, slack + 2 * point, bounds_at, span);
    });
}

template <typename Real>
void kkt_residual(const Real* x, const Real* gradient, double* residual, Box box, Shape shape) {
    for_each_point(box, shape, [&](index_t point, Span span, auto bounds_at) {
        residual[point] = sqrt(violations(x, gradient, bounds_at, span));
    });
}

}  // namespace
