// How a kernel certifies a point. gpuproj/problem/judge.py sets the tolerances, and gives the argument for each test.
//
// Generators have unit length. `norm` is |z| together with what the terms force on x, and `magnitude` is norm + |x|.
#pragma once
#include "../records.h"
#include "../team.h"

namespace {

// From this share of the magnitude on, a distance that comes from G and b has about ten digits.
constexpr double CLEAR_DISTANCE = 1e-3;

// Of each generator above the span of those before it. With less, a factor of all of G has too few digits to start
// from.
constexpr double CLEAR_ROOM = 1e-6;

// What a generator must exceed to enter a face.
struct Entry {
    double room, pull, gain;
};

// What rounding explains of the gap in a sum of n terms, whose sizes add up to `terms`.
template <typename Real>
DEVICE Real sum_noise(Real terms, int n) {
    constexpr double ROUNDINGS = 4;
    return ROUNDINGS * EPS * sqrt((double)n) * terms;
}

// The test of the exact face, after x has been measured against A and refined.
struct FaceTest {
    const FaceRule& rule;
    double lightness, norm, magnitude, distance;
    double move, change;  // by which the refinement would alter Ax, and x

    DEVICE double allowed() const { return rule.max_move * norm; }

    // Below one, it lowers the noise so that it does not drown the light rows.
    DEVICE double hush() const { return lesser(lightness / rule.drowning_lightness, 1.0); }

    DEVICE Entry next_entry() const {
        return {rule.min_passing_room, lightness * rule.pull_noise * distance, hush() * rule.gain_noise * magnitude};
    }

    // What no held generator may exceed. The refinement's own rounding may hide a light pull.
    DEVICE Entry noise() const {
        Entry entry = next_entry();
        return {rule.min_room, entry.pull - (1 - hush()) * rule.pull_noise * change, entry.gain};
    }

    DEVICE bool is_believable() const { return change * change <= rule.max_inverse * move * move; }

    DEVICE bool is_negligible(bool is_first_round, bool is_last_round) const {
        bool only_rounding = move <= rule.gain_noise * magnitude && change <= rule.max_move * magnitude;
        double share = is_first_round && !is_last_round ? lightness * lightness : lightness;
        return move <= (only_rounding && !is_first_round ? allowed() : share * allowed());
    }

    // Without a linear term, this certifies x whatever its face.
    DEVICE bool is_near() const { return distance + EPS * magnitude <= lightness * allowed(); }
};

// Whether a held generator is pulled by more than noise, and would gain more than noise by entering.
template <typename Real>
DEVICE auto may_gain(Real open_pull, Real pull, Real room, Entry noise) {
    auto gains_nothing = pull * pull <= noise.gain * noise.gain * (room - noise.room);
    return !(open_pull <= noise.pull || gains_nothing);
}

// The error is at most the KKT residual over the least singular value. `residual` includes its own rounding.
// No refinement follows, so the lightness counts twice, as it does for a first refinement's move.
template <typename Real>
DEVICE auto residual_bounds_error(const FaceRule& rule, Real residual, double sigma, Real norm) {
    return residual <= rule.lightness * rule.lightness * rule.max_move * sigma * norm;
}

// Rounding x to float32 has changed its entries by `drift` in all.
template <typename Real>
DEVICE auto survives_single(const FaceRule& rule, Real drift, Real norm) {
    return drift <= rule.max_drift * norm && in_range(norm, rule.max_single_length);
}

// A QP's test. Half of the noise leaves the judge room for its own rounding.
DEVICE inline bool gradient_is_rounding(double residual, double terms, double noise) {
    return residual <= noise / 2 * terms;
}

}  // namespace
