// The fused steps. gpuproj/backends/equations.py defines each, and explains the constants.
//
// Each takes a Span, which is the entries of one point that one thread works on, and returns that thread's share of
// the point's sums. bounds_at(at) returns the Bounds of an entry. They are used only inside functions that a loop
// calls, since GCC does not vectorise a loop that holds a struct itself.
#pragma once
#include "../records.h"
#include "bounds.h"

#ifdef __CUDACC__
#include "../cuda/span.cuh"
#else
#include "../cpu/span.h"
#endif

namespace {

constexpr double SUFFICIENT_FALL = 0.9999;
constexpr double ALLOWANCE_KEPT = 0.95;
constexpr double PREFER_SHORT = 0.6;
constexpr double LONGEST_STEP = 1e12;

// As much of a step from x as the bounds allow.
template <bool GENERAL>
DEVICE double allowed_step(Bounds<GENERAL, double> bounds, double x, double wanted) {
    return GENERAL ? lesser(greater(wanted, bounds.lower - x), bounds.upper - x) : greater(wanted, -x);
}

// A step to a bound must land on it exactly.
template <bool GENERAL>
DEVICE double moved(Bounds<GENERAL, double> bounds, double x, double step) {
    if (!GENERAL) return x + step;
    double between = bounds.clipped(x + step);
    double below_upper = step >= bounds.upper - x ? bounds.upper : between;
    return step <= bounds.lower - x ? bounds.lower : below_upper;
}

// The paper's |u|.
template <bool GENERAL>
DEVICE double reflected(Bounds<GENERAL, double> bounds, double u) {
    return GENERAL ? 2 * bounds.clipped(u) - u : greater(u, -u);
}

// What fixes the length of the x+ step.
struct StepSums {
    double step_squares, bend, unblocked_squares, slope;
};

// A point's row of PicardState.control.
struct Control {
    double length, allowance, last_short;
};

template <typename Real, typename BoundsAt>
DEVICE StepSums measure_picard(PicardState<Real> state, const double* scale, BoundsAt bounds_at, Span span,
                               double length) {
    double step_squares = 0, bend = 0, unblocked_squares = 0, slope = 0;
    auto step_at = [&](index_t at, double wanted) { return allowed_step(bounds_at(at), state.x[at], wanted); };
    FOR_SPAN(j, span, step_squares, bend, unblocked_squares, slope) {
        index_t at = span.row + j;
        double wanted = -length * state.gradient[at], step = step_at(at, wanted);
        double change = scale[j] * state.curvature[at];
        step_squares += step * step;
        bend += step * change;
        unblocked_squares += step == wanted ? change * change : 0.0;
        slope += step * state.gradient[at];
    }
    return {step_squares, bend, unblocked_squares, slope};
}

// Takes the sums of the whole point. Returns the share of the step to take, and sets the control of the next.
DEVICE inline double tune_picard(StepSums sums, bool tuned, Control& control) {
    auto [step_squares, bend, unblocked_squares, slope] = sums;
    control.length = 1;
    if (!(tuned && bend > 0)) return 1;
    double fraction = SUFFICIENT_FALL * slope + bend / 2 > control.allowance ? lesser(-slope / bend, 1.0) : 1.0;
    control.allowance = ALLOWANCE_KEPT * (control.allowance - fraction * (slope + fraction * bend / 2));
    double long_step = step_squares / bend;
    double short_step = unblocked_squares > 0 ? bend / unblocked_squares : long_step;
    double length = short_step < PREFER_SHORT * long_step ? lesser(short_step, control.last_short) : long_step;
    control.length = lesser(length, LONGEST_STEP);
    control.last_short = short_step;
    return fraction;
}

// Takes this fraction of the x+ step that had this length, and proposes the next.
template <typename Real, typename BoundsAt>
DEVICE double take_picard(PicardState<Real> state, const double* scale, BoundsAt bounds_at, Span span, double length,
                          double fraction, double next_length) {
    auto take = [&](index_t j) {
        index_t at = span.row + j;
        auto bounds = bounds_at(at);
        double x =
            moved(bounds, state.x[at], fraction * allowed_step(bounds, state.x[at], -length * state.gradient[at]));
        double gradient = state.gradient[at] + fraction * scale[j] * state.curvature[at];
        state.x[at] = x;
        state.gradient[at] = gradient;
        state.direction[at] = (Real)(scale[j] * allowed_step(bounds, x, -next_length * gradient));
        return bounds.violation(x, -gradient);
    };
    double squares = 0;
    FOR_SPAN(j, span, squares) squares += take(j);
    return squares;
}

// The |x| step. `rhs` may be `solved`.
template <typename Real, typename BoundsAt>
DEVICE double take_picard2(Picard2State<Real> state, const Real* solved, double shift, double relaxation,
                           BoundsAt bounds_at, Span span) {
    auto take = [&](index_t at) {
        auto bounds = bounds_at(at);
        double old = state.u[at], anchor = state.anchor[at];
        double move = 2 * (anchor - bounds.clipped(old) + solved[at]), u = old + relaxation * move;
        state.u[at] = u;
        state.rhs[at] = (Real)(shift * (reflected(bounds, u) - anchor) - state.gradient[at]);
        return move * move;
    };
    double squares = 0;
    FOR_SPAN(j, span, squares) squares += take(span.row + j);
    return squares;
}

// Newton's step, after its solve. `slack` is the point's own pair.
template <typename Real, typename BoundsAt>
DEVICE double take_newton(NewtonState<Real> state, const Real* x, const Real* gradient, const Real* slack,
                          BoundsAt bounds_at, Span span) {
    double on_face = slack[0], off_face = slack[1];
    bool is_solved = is_finite(on_face);
    auto* face = (unsigned char*)state.face;  // compilers do not vectorise bools
    auto take = [&](index_t at) {
        auto bounds = bounds_at(at);
        double u = state.u[at], value = x[at], slope = gradient[at], inside = face[at];
        bool at_upper = u - bounds.lower > bounds.upper - u;
        double pull = at_upper ? slope : -slope, held = at_upper ? bounds.upper : bounds.lower;
        double is_pulled = ((pull > off_face) & (bounds.lower < bounds.upper)) ? 1 : 0;
        double is_outside = ((value < bounds.lower - on_face) | (value > bounds.upper + on_face)) ? 1 : 0;
        double is_wrong = inside != 0 ? is_outside : is_pulled;
        double next = inside != 0 ? value : held - slope;
        state.u[at] = (Real)(is_solved ? next : u);
        face[at] = (unsigned char)(int)fabs(inside - is_wrong);
        return is_wrong;
    };
    double flips = 0;
    FOR_SPAN(j, span, flips) flips += take(span.row + j);
    return flips;
}

// The squared KKT residual.
template <typename Real, typename BoundsAt>
DEVICE double violations(const Real* x, const Real* gradient, BoundsAt bounds_at, Span span) {
    auto violation = [&](index_t at) { return bounds_at(at).violation(x[at], -gradient[at]); };
    double squares = 0;
    FOR_SPAN(j, span, squares) squares += violation(span.row + j);
    return squares;
}

// Counts the points that have reached their aim, and adds up the others' log10 of the root of the gap.
DEVICE inline void tally_points(const double* gap, const double* aim, bool* done, double* summary, index_t points,
                                index_t shares) {
    double finished = 0, level = 0;
    FOR_THREADS(point, points) {
        double total = 0;
        for (index_t t = 0; t < shares; ++t) total += gap[point * shares + t];
        bool going = total > aim[point] * aim[point];
        done[point] = !going;
        finished += !going;
        if (going) level += log10(total) / 2;
    }
    finished = team_sum(finished);
    level = team_sum(level);
    if (team_rank() == 0) {
        summary[0] = finished;
        summary[1] = level;
    }
}

}  // namespace
