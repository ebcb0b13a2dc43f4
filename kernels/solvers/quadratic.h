// Solves a QP for one point, by the same pivots, in pieces of work that it can stop between.
//
// The factor is that of G with a floor under its curvature, so it always exists. The gradient is recomputed without
// the floor, which makes each round a proximal step.
#pragma once
#include "pivoting.h"

namespace {

// All that the solver keeps between two pieces of work, beside its face and its store.
struct QuadraticProgress {
    index_t steps;
    int next_warm, round;
    int size_for_whole;  // that of the face at which the whole one is tried
    double forced;
    double before;  // the last round's residual
};

struct Quadratic : Pivoting<true>, QuadraticProgress {
    static constexpr int ROUNDS = 8;  // two do, unless some curvature is near the floor or b spans many magnitudes
    // The first round has the floor's pull towards zero in it, which is not worth pivoting on.
    static constexpr double COLD_NOISE = 1000;
    // So that the pulls that are left add up to well under the allowed residual.
    static constexpr double ENTRY_MARGIN = 4;
    // A certified point goes on while its residual falls so far and so fast.
    static constexpr double LEAST_RESIDUAL = 2 * EPS, WORTH_A_ROUND = 0.75;
    static constexpr double MAX_LENGTH = 1e100;  // squares stay in range, even over the floor

    const double *gram, *scale;
    const double *above_zero, *below_zero;  // the slopes beside a kink, or null
    double floor, norm, noise;

    DEVICE void take_matrix(const QuadraticJob& job, const PointTerms& terms, index_t p) {
        above_zero = row_of(terms.linear, p);
        below_zero = row_of(job.below_zero, p);
        gram = row_of(job.gram, p);
        scale = row_of(job.scale, p);
        floor = *row_of(job.floor, p);
        norm = *row_of(job.norm, p);
        noise = *row_of(job.noise, p);
    }

    DEVICE const double* gram_row(int j) const { return gram + (index_t)j * n; }

    // Recomputes `pull`, without `lifted` of the floor.
    // Returns the KKT residual, and sets the length of the linear term where it counts.
    DEVICE double measure(double lifted, double& slopes) {
        FOR_PACKS(j, n) pack_at(pull, j) = lifted * pack_at(x, j);
        subtract_product(gram, x, n, pull);
        double residual = kkt_residual();
        Pack squares{};
        FOR_PACKS(j, n) {
            Pack slope = pack_at(linears(), j);
            squares += pack_of_bounds(j).open_pull(pack_at(x, j), pack_at(pull, j)) >= 0 ? slope * slope : Pack{};
        }
        slopes = sqrt(team_sum(squares));
        return residual;
    }

    // About the length of the terms that cancel in the gradient.
    DEVICE double gradient_terms(double slopes) const { return norm * norm_of(x) + slopes; }

    // The square of the part of x that the bounds and the sum force.
    DEVICE double forced_square() const {
        double squares = 0, by_sum = has_total() ? total / norm_of(summands()) : 0.0;
        FOR_THREADS(j, n) squares += bounds(j).surround(x[j]) ? 0 : x[j] * x[j];
        return team_sum(squares) + by_sum * by_sum;
    }

    // A coefficient with a kink is on one side of it at a time, and has zero for a bound.
    DEVICE void take_side(int j, bool is_above) {
        double slope = (is_above ? above_zero[j] : below_zero[j]) * scale[j];
        bool is_open = is_finite(slope), is_smooth = above_zero[j] == below_zero[j];
        linears()[j] = is_open ? slope : 0;
        lowers()[j] = is_smooth || (is_open && !is_above) ? -infinity() : 0;
        uppers()[j] = is_smooth || (is_open && is_above) ? infinity() : 0;
    }

    // Turns over those that are held at a kink and are pulled from its other side. Returns whether there were any.
    DEVICE bool turns_any(double least_pull) {
        bool turns = false;
        team_sync();
        FOR_THREADS(j, n) {
            bool is_above = lowers()[j] == 0;
            double other_pull = pull[j] + linear(j) - (is_above ? below_zero[j] : above_zero[j]) * scale[j];
            if (x[j] != 0 || lowers()[j] == uppers()[j] || above_zero[j] == below_zero[j]) continue;
            if (!((is_above ? -other_pull : other_pull) > least_pull)) continue;
            take_side(j, !is_above);
            pull[j] = other_pull;
            turns = true;
        }
        return team_any(turns);
    }

    DEVICE Verdict begin(const QuadraticJob& job, const PointTerms& terms, const double* start, index_t p) {
        load_start(job.warm ? start : nullptr, scale);
        load_limits(terms, p, scale);
        if (below_zero) {
            FOR_THREADS(j, n) take_side(j, above_zero[j] < -below_zero[j]);
            team_sync();
        }
        bool is_unforced;
        forced = forced_length(is_unforced, [](int) { return 1.0; });
        steps = round = size = 0;
        before = infinity();
        next_warm = job.warm ? 0 : n;
        size_for_whole = !job.whole || job.warm || below_zero ? n + 1 : whole_face_due();
        if (!in_range(forced, MAX_LENGTH)) {
            if (is_unforced)
                FOR_THREADS(j, n) x[j] = 0;
            return is_unforced ? Verdict::SOLVED : Verdict::FAILED;
        }
        if (job.warm && !(norm_of(x) <= *row_of(job.reach, p) * forced)) {
            team_sync();
            load_start(nullptr, scale);
        }
        double slopes;
        hold_all([&](int j) { return gram_row(j)[j]; });
        measure(floor, slopes);
        return Verdict::GOING;
    }

    // On a singular Q, the first round's rounding may send x far along a flat direction. The floor then brings it back.
    DEVICE int rounds_from_zero() const { return floor > LEAST_RESIDUAL * norm ? 2 : 1; }

    DEVICE Verdict end_round(const QuadraticJob& job) {
        bool feasible = restore_sum();
        bool is_judged = round >= rounds_from_zero() - 1 || steps >= job.max_steps;
        double slopes, change;
        double residual = measure(is_judged ? floor : 0, slopes);
        double terms = gradient_terms(slopes);
        bool certified = is_judged && feasible && gradient_is_rounding(residual, terms, noise);
        // Multipliers, which have kinks, are corrected from the x that they stand for.
        bool gains_more = !below_zero && residual > LEAST_RESIDUAL * terms && residual < WORTH_A_ROUND * before;
        bool is_last = ++round == ROUNDS || steps >= job.max_steps;
        if ((certified && !gains_more) || is_last) return certified ? Verdict::SOLVED : Verdict::FAILED;
        before = is_judged ? residual : before;
        refine(change);
        return Verdict::GOING;
    }

    // Does one piece of work, which reads G or its factor no more than a few times.
    DEVICE Verdict advance(const QuadraticJob& job) {
        if (next_warm < n) {
            enter_if_warm(next_warm++, COLD_NOISE * floor, [&](int j) { return gram_row(j); });
            team_sync();
            return Verdict::GOING;
        }
        if (is_blocked()) {
            steps = fewer(steps + 1, job.max_steps);
            return Verdict::GOING;
        }
        if (size >= size_for_whole) {
            size_for_whole = n + 1;
            if (takes_whole_face(job.whole, job.max_steps, steps)) return Verdict::GOING;
        }
        FOR_PACKS(j, n) {  // rounding may have eaten the floor
            Pack& own = pack_at(room, j);
            own = pack_at(pull, j) != 0 ? greater(own, splat(floor)) : own;
        }
        team_sync();
        // If x has run off along a flat direction, the floor must be allowed to pull it back.
        double so_far = norm_of(x);
        double cold = round < rounds_from_zero() ? COLD_NOISE * lesser(so_far, forced / norm) : 0;
        Entry least{0, noise * norm * greater(so_far / (ENTRY_MARGIN * sqrt((double)n)), cold), 0};
        int j = steps < job.max_steps ? next_to_enter(least) : -1;
        if (j < 0) return below_zero && turns_any(least.pull) ? Verdict::GOING : end_round(job);
        enter(j, gram_row(j));
        ++steps;
        return Verdict::GOING;
    }

    DEVICE void report(const PointTerms& terms, const Coefficients& answers, index_t p, Verdict verdict) const {
        team_sync();
        if (below_zero)
            FOR_THREADS(j, n) answers.x[p * n + j] = x[j] * scale[j];
        else store_coefficients(terms, p, scale, answers.x + p * n);
        if (team_rank() == 0) {
            answers.finished[p] = verdict == Verdict::SOLVED;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
};

}  // namespace
