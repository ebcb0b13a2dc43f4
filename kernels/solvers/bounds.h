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

// Adds up how far the limits force Ax from zero, and the linear term pulls it from there.
template <typename Real>
struct Forcing {
    Real squares{}, sizes{};
    Real least_slack{}, most_slack{};  // what the zero generators can take of the sum

    // A generator's length is one or zero.
    DEVICE void add(Bounds<true, Real> bounds, Real linear, double summand, double length, bool has_total) {
        Real offset = bounds.clipped(Real{});
        auto falls = (linear < 0 && offset < bounds.upper) || (linear > 0 && offset > bounds.lower);
        Real slope = has_total ? linear : (falls ? linear : Real{});
        sizes += fabs(offset) + fabs(slope);
        squares += length != 0 ? offset * offset + slope * slope : slope * slope;
        if (length != 0 || !has_total) return;
        least_slack += summand * bounds.lower;
        most_slack += summand * bounds.upper;
    }

    // `summand_squares` is the sum of their squares.
    DEVICE Real square_with(Real total, double summand_squares) const {
        Real lacking = total - lesser(greater(total, least_slack), most_slack);
        return squares + lacking * lacking / summand_squares;
    }
};

}  // namespace
