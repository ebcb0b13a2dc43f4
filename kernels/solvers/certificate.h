// How a kernel certifies a point. gpuproj/problem/judge.py sets the tolerances, and proves what they show.
//
// Generators have unit length, and `norm` is |z| together with what the terms force on Ax.
#pragma once
#include "../records.h"
#include "../team.h"

namespace {

// From this share of |z| + |x| on, a distance that comes from G and b has about ten digits.
constexpr double CLEAR_DISTANCE = 1e-3;

// Of each generator above the span of those before it. With less, a factor of all of G has too few digits to start
// from.
constexpr double CLEAR_ROOM = 1e-6;

// What rounding explains of the gap in a sum of n terms, whose sizes add up to `terms`.
template <typename Real>
DEVICE Real sum_noise(Real terms, int n) {
    constexpr double ROUNDINGS = 4;
    return ROUNDINGS * EPS * sqrt((double)n) * terms;
}

// Whether a generator's pull is more than a tilt in its last bits would undo. The sizes of the terms in its product
// with the witness add up to `terms`, which is at most the witness's length.
template <typename Real>
DEVICE auto is_pulled(Real open_pull, double tilt, double terms) {
    return open_pull > tilt * terms;
}

// Coefficients of this `length` are certified by a witness that pulls no generator, and misses their z - Ax by little.
template <typename Real>
struct Certificate {
    const FitRule& rule;
    double lightness;
    Real norm, length;

    DEVICE Real allowed() const { return rule.max_miss * norm; }

    DEVICE auto holds(Real miss) const {
        return miss <= lightness * allowed() && EPS * length <= rule.max_rounding * norm;
    }

    DEVICE auto is_rounding(Real miss) const { return miss <= rule.noise * (norm + length); }

    // For the witness that a step of x leads to, whose pulls and `move` of Ax have been found from G.
    // A move that is the rounding of the heavy rows does not reach the light ones if it hardly changes x.
    DEVICE bool holds_after_step(double distance, double move, double change) const {
        double miss = move + sqrt(EPS) * change;
        bool spares_light_rows = is_rounding(miss) && change <= rule.max_change * (norm + length);
        bool has_digits = change <= lesser(lightness / rule.drowning_lightness, 1.0) * (distance - miss);
        return has_digits && holds(spares_light_rows ? lightness * miss : miss);
    }
};

// Rounding x to float32 has changed its entries by `drift` in all.
template <typename Real>
DEVICE auto survives_single(const FitRule& rule, Real drift, Real norm) {
    return drift <= rule.max_drift * norm && in_range(norm, rule.max_single_length);
}

// The first half of a QP's certificate, which gpuproj/problem/quadratic_judge.py explains.
// Half of the noise leaves the judge room for its own rounding.
DEVICE inline bool gradient_is_rounding(double residual, double terms, double noise) {
    return residual <= noise / 2 * terms;
}

// What a singular QP's certificate needs to know of x.
struct FlatEvidence {
    double residual, terms, slopes;  // the lengths of the gradient, of its terms, and of b, where x is free to move
    double length, forced_square;    // of x, and of the part of it that the constraints force
    double objective_terms;
};

// The second half, where it takes no search for a ray.
DEVICE inline bool hides_no_slope(const QuadraticRule& rule, const FlatEvidence& found) {
    if (found.length == 0) return found.residual == 0;
    double unseen = (found.residual + EPS * found.terms) / found.length;
    double counted = found.forced_square + rule.free_share * found.length * found.length;
    bool may_fall = found.residual > rule.slope_noise * found.slopes && found.slopes > 0;
    return unseen * counted <= rule.max_residual * found.objective_terms && !may_fall;
}

}  // namespace
