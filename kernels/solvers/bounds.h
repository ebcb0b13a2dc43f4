// The bounds of one coefficient, or of a pack of them.
//
// A generator that is off the face is held: at a bound, or at zero if that lies between its bounds. Its pull is minus
// its entry of the gradient.
#pragma once
#include "../team.h"

namespace {

// Unless they are GENERAL they are zero and infinity, which takes fewer instructions.
template <bool GENERAL, typename Real>
struct Bounds {
    Real lower, upper;

    DEVICE Real clipped(Real value) const {
        return GENERAL ? lesser(greater(value, lower), upper) : greater(value, Real{});
    }

    DEVICE auto surround(Real value) const { return value > lower && value < upper; }

    // Whether a starting value asks for its generator to be on the face.
    DEVICE auto is_warm(Real start) const { return surround(start) && start != 0; }

    DEVICE Real held_value(Real start) const {
        if (!GENERAL) return Real{};
        return start <= lower ? lower : (start >= upper ? upper : clipped(Real{}));
    }

    // The pull in a direction that is open to x. If that is negative, x stays.
    DEVICE Real open_pull(Real x, Real pull) const {
        Real closed = Real{} - infinity();
        return GENERAL ? greater(x < upper ? pull : closed, x > lower ? -pull : closed) : pull;
    }

    // This coefficient's term in the squared KKT residual. A NaN stays.
    DEVICE Real violation(Real x, Real pull) const {
        auto is_pressed_down = x <= lower && pull <= 0;
        auto is_pressed = GENERAL ? is_pressed_down || (x >= upper && pull >= 0) : is_pressed_down;
        return is_pressed ? Real{} : pull * pull;
    }

    // Scaling rounds, and yet the bounds that were given must hold exactly.
    DEVICE Real at_given_scale(Real x, double scale, Bounds given) const {
        if (!GENERAL) return x * scale;
        return x <= lower ? given.lower : (x >= upper ? given.upper : given.clipped(x * scale));
    }
};

// How far the bounds force a coefficient from zero, and the linear term if it can move it from there.
template <typename Real>
struct Forcing {
    Real offset, slope;

    DEVICE Forcing(Bounds<true, Real> bounds, Real linear, bool has_total) : offset(bounds.clipped(Real{})) {
        auto falls = (linear < 0 && offset < bounds.upper) || (linear > 0 && offset > bounds.lower);
        slope = has_total ? linear : (falls ? linear : Real{});
    }

    DEVICE Real square() const { return offset * offset + slope * slope; }
};

}  // namespace
