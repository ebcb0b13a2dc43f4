// Solves least squares for one point: pivots on G, and refines against A.
//
// Each device has its own Generators, which make the passes over A:
//   length(z)                   returns |z|
//   products(z, out)            sets out to A'z
//   gram_row(j, out)            sets out to row j of G
//   measure(x, count, used, z, pull)
//                               sets `image` to Ax and pull to A'(z - Ax), and returns |z - Ax|; x is zero but for the
//                               generators used(0) to used(count - 1)
//   terms(j, z)                 returns the sum of the sizes of the terms in the product of generator j with z - image
//
// Those of a point's own matrix have three more:
//   unscaled(j, i)              returns an entry, with its weight
//   find_squares(out)           sets out to the generators' squared lengths, and returns the RowSquares
//   rescale(scale)              multiplies the generators by it from now on
#pragma once
#include "pivoting.h"

namespace {

// The squared lengths of a matrix's rows: the least that is not zero, and the greatest.
struct RowSquares {
    double least, most;
};

// Finds the scale that brings a point's own generators to unit length. A zero one gets that of the shortest.
// Returns a lower bound on the lightness, or zero if a generator is not finite or needs rescaling.
template <typename Own>
DEVICE double to_unit_length(Own& own, int n, index_t m, const FitRule& rule, double* scale, double* diagonal) {
    RowSquares rows = own.find_squares(scale);
    Best shortest{-infinity(), 0}, longest{0, 0};
    double declined = 0;
    FOR_THREADS(j, n) {
        double length = sqrt(scale[j]);
        diagonal[j] = in_range(length, rule.max_length);
        scale[j] = 1 / length;
        if (diagonal[j] != 0) {
            shortest.offer(-length, 0);
            longest.offer(length, 0);
        } else {
            ROLLED for (index_t i = 0; i < m; ++i) declined += own.unscaled(j, i) != 0;
        }
    }
    if (team_sum(declined) != 0) return 0;
    double least = -team_max(shortest), most = team_max(longest);
    FOR_THREADS(j, n) {
        if (diagonal[j] == 0) scale[j] = most != 0 ? 1 / least : 1.0;
    }
    own.rescale(scale);
    // Long generators may hide the weights of the rows by as much as they are longer.
    return most != 0 ? lesser(rule.ordinary_spread * sqrt(rows.least / rows.most) * least / most, 1.0) : 1.0;
}

template <bool TERMS, typename Generators>
struct LeastSquares : Pivoting<TERMS> {
    using Base = Pivoting<TERMS>;
    using Base::bounds, Base::face, Base::factor, Base::members, Base::n, Base::norm_of, Base::pull, Base::room,
        Base::scratch, Base::size, Base::solution, Base::target, Base::x;

    static constexpr int ROUNDS = 4;         // of pivoting and refining; each gains three digits or more
    static constexpr double STALLED = 0.1;   // of the distance or the step, that a round leaves if it gains little
    static constexpr int LONGEST_RUN = 16;   // of generators that enter between two solves on the face
    static constexpr double COLD_NOISE = 2;  // until A has been consulted, `pull` has the rounding of its updates too
    static constexpr double COLD_GAIN = 16 * EPS;  // and a gain below this share of the norm may be that of z
    // Nearer to the face's span than the root of this, G has too few digits left to bring a generator in.
    static constexpr double LEAST_ROOM = 1e-11;
    // It still has a digit or two, which is enough to tell which member the generator replaces.
    static constexpr double LEAST_PASSING_ROOM = 1e-14;
    static constexpr double MOST_INVERSE = 1e13;  // of the face's block; beyond it a solve has under three digits

    const PointJob& job;
    const FitRule& rule;
    Generators generators;
    Interrupt interrupt;
    // These three are the job's and the rule's, unless the point has its own A.
    const double *scale, *diagonal;
    double lightness;
    const double* z;
    index_t steps;
    double distance, residual;

    DEVICE LeastSquares(const PointJob& job, const FitRule& rule, Generators generators, Interrupt interrupt)
        : job(job),
          rule(rule),
          generators(generators),
          interrupt(interrupt),
          scale(job.scale),
          diagonal(job.diagonal),
          lightness(rule.lightness) {}

    // It is one or zero.
    DEVICE double length_of_generator(int j) const { return diagonal ? diagonal[j] : 1.0; }

    DEVICE const double* gram_row(int j) {
        if (job.gram) return job.gram + (index_t)j * n;
        generators.gram_row(j, scratch);
        return scratch;
    }

    // Recomputes `pull`, the distance and the KKT residual from A. With terms, a held coefficient need not be zero.
    DEVICE void measure() {
        auto used = [&](int k) { return TERMS ? k : (int)members[k]; };
        distance = generators.measure(x, TERMS ? n : size, used, z, pull);
        residual = this->kkt_residual();
    }

    DEVICE bool any_is_pulled_beside(double terms) {
        Pack count{};
        FOR_PACKS(j, n) {
            Pack open_pull = this->pack_of_bounds(j).open_pull(pack_at(x, j), pack_at(pull, j));
            count += is_pulled(open_pull, rule.tilt, terms) ? splat(1) : Pack{};
        }
        return team_sum(count) != 0;
    }

    // A generator may be all but zero in the rows where the witness is long. So a faint pull is held against its own
    // terms, to which G has added some of the step's length.
    DEVICE bool any_is_pulled(double change) {
        if (!any_is_pulled_beside(change)) return false;
        if (any_is_pulled_beside(lightness * distance)) return true;
        team_sync();
        ROLLED for (int j = 0; j < n; ++j) {
            double open_pull = bounds(j).open_pull(x[j], pull[j]);
            if (open_pull > 0 && is_pulled(open_pull, rule.tilt, generators.terms(j, z) + change)) return true;
        }
        return false;
    }

    // Generators that gain next to nothing alone may gain much together. So each that the witness pulls joins the face,
    // with either sign, and the witness moves on until it pulls none or has gone too far. x stays as it is.
    DEVICE bool finds_witness(const Certificate<double>& certificate, double move, double change) {
        ROLLED while (certificate.holds_after_step(distance, move, change) && !interrupt.is_requested()) {
            if (!any_is_pulled(change)) return true;
            team_sync();
            int j = this->next_to_enter({LEAST_ROOM, rule.tilt * change, 0});
            if (j < 0) break;
            move += fabs(pull[j]) / sqrt(room[j]);
            if (move > certificate.allowed()) break;
            team_sync();
            this->enter(j, gram_row(j));
            if (double multiplier = this->balance(); multiplier != 0) {
                move += fabs(multiplier) * length_of(this->sum_target, size);
            }
            change = greater(change, this->way_to_solution());
        }
        return false;
    }

    DEVICE void start() {
        this->hold_all([&](int j) { return length_of_generator(j); });
        if (TERMS) measure();
        else generators.products(z, pull);
        if (job.warm) {
            ROLLED for (int j = 0; j < n && !interrupt.is_requested(); ++j) {
                this->enter_if_warm(j, LEAST_ROOM, [&](int j) { return gram_row(j); });
            }
            team_sync();
        }
    }

    // With room on both sides of zero most generators may have to enter, so more do at once while none is turned back.
    DEVICE void pivot(Entry least, bool is_cold) {
        int longest_run = TERMS && !this->has_total() && norm_of(this->lowers()) != 0 ? LONGEST_RUN : 1;
        int size_for_whole = is_cold && job.whole ? this->whole_face_due() : n + 1;
        for (int run = 1; !interrupt.is_requested();) {
            run = fewer(4 * run, longest_run);
            while (this->is_blocked()) {
                steps = fewer(steps + 1, job.max_steps);
                run = 1;
            }
            if (size >= size_for_whole) {
                size_for_whole = n + 1;
                if (this->takes_whole_face(job.whole, job.max_steps, steps)) continue;
            }
            int entered = 0;
            ROLLED for (; entered < run && steps < job.max_steps; ++entered, ++steps) {
                int j = this->next_to_enter(least);
                if (j < 0) break;
                this->enter(j, gram_row(j));
            }
            if (!entered) return;
        }
    }

    // This holds or fails whatever the weights and the generators' units are.
    template <typename Miss>
    DEVICE bool is_small_in_each_row(Miss miss_in_row) const {
        bool misses = false;
        FOR_THREADS(i, generators.m) misses |= miss_in_row(i) > rule.max_miss * fabs(z[i]);
        return !team_any(misses);
    }

    DEVICE bool zero_is_witness(const Certificate<double>& certificate, bool has_stalled) const {
        if (this->has_slope() || !certificate.holds(distance)) return false;
        bool is_rounding = certificate.is_rounding(distance);
        if (is_rounding && certificate.holds(distance / lightness)) return true;
        return (is_rounding || has_stalled) &&
               is_small_in_each_row([&](int i) { return fabs(z[i] - generators.image[i]); });
    }

    // Rows may be light by chance and heavy by weight at once, and the generators' units may hide both. Rounds are
    // cheap, so the lightness counts twice at first, and x and the distance improve for as long as they can.
    DEVICE bool pivot_and_refine(double norm) {
        Entry least{LEAST_ROOM, COLD_NOISE * rule.tilt * norm, COLD_GAIN * norm};
        double change = infinity();
        distance = infinity();
        INNER_LOOP for (int round = 0; round < ROUNDS; ++round) {
            pivot(least, round == 0 && !job.warm);
            bool feasible = this->restore_sum(), is_last = steps >= job.max_steps || round == ROUNDS - 1;
            double stalled_distance = STALLED * distance, stalled_change = STALLED * change;
            measure();
            double move = this->refine(change);
            Certificate<double> certificate{rule, lightness, norm, norm_of(x)};
            bool has_settled = change <= certificate.allowed() || change > stalled_change ||
                               is_small_in_each_row([&](int) { return move + sqrt(EPS) * change; });
            bool may_stop =
                feasible && (is_last || (has_settled && (round > 0 || certificate.holds(move / lightness))));
            if (feasible && zero_is_witness(certificate, is_last || distance > stalled_distance)) return true;
            if (may_stop && finds_witness(certificate, move, change)) return true;
            if (!(change * change <= MOST_INVERSE * move * move) || is_last) break;
            least = {LEAST_PASSING_ROOM, lightness * rule.tilt * distance, 0};
        }
        return false;
    }

    // Rounds x so that x * scale fits float32. Returns a bound on how far that moves the point.
    DEVICE double round_to_single() {
        double drift = 0;
        team_sync();
        FOR_THREADS(j, n) {
            double rounded = (float)(x[j] * scale[j]) / scale[j];
            drift += fabs(rounded - x[j]);
            x[j] = rounded;
        }
        team_sync();
        measure();
        return team_sum(drift);
    }

    // Answers a problem that is zero. One that is not finite or needs rescaling is left to the caller.
    DEVICE bool decline(bool is_unforced) {
        double nonzero = 0;
        FOR_THREADS(i, generators.m) nonzero += z[i] != 0;
        bool is_zero = team_sum(nonzero) == 0 && is_unforced;
        if (is_zero)
            FOR_THREADS(j, n) x[j] = 0;
        FOR_THREADS(i, generators.m) generators.image[i] = 0;
        return is_zero;
    }

    // Starts from x, and returns whether it ends certified.
    DEVICE bool solve() {
        bool is_unforced = true;
        double norm = generators.length(z);
        if constexpr (TERMS) {
            double forced = this->forced_length(is_unforced, [&](int j) { return length_of_generator(j); });
            norm = sqrt(norm * norm + forced * forced);
        }
        if (!in_range(norm, rule.max_length)) return decline(is_unforced);
        start();
        bool certified = pivot_and_refine(norm);
        if (job.single) certified = survives_single(rule, round_to_single(), norm) && certified;
        residual /= norm;
        return certified;
    }

    DEVICE double distance_in_fitted_rows() const {
        double squares = 0;
        FOR_THREADS(i, job.rows) squares += (z[i] - generators.image[i]) * (z[i] - generators.image[i]);
        return sqrt(team_sum(squares));
    }

    // `image` may be the generators' own.
    DEVICE void report_parts(double* image, double* rest) const {
        INDEPENDENT FOR_THREADS(i, generators.m) {
            image[i] = generators.image[i];
            rest[i] = z[i] - image[i];
        }
    }

    // Fills in the answers for point p. With TERMS, its limits must have been loaded. No lightness means no solve.
    DEVICE void answer(const PointTerms& terms, const double* points, const PointAnswers& answers, index_t p) {
        index_t m = generators.m;
        double* coefficients = answers.x + p * n;
        bool certified = false;
        z = points + p * m;
        distance = residual = 0;
        steps = 0;
        if (lightness > 0) {
            this->load_start(job.warm ? coefficients : nullptr, scale);
            certified = solve();
            team_sync();
            if (job.rows < m) distance = distance_in_fitted_rows();
            this->store_coefficients(terms, p, scale, coefficients);
            if (answers.image) report_parts(answers.image + p * m, answers.rest + p * m);
        } else if (!job.warm) {
            FOR_THREADS(j, n) coefficients[j] = 0;
        }
        team_sync();
        if (team_rank() == 0) {
            answers.distance[p] = distance;
            answers.residual[p] = residual;
            answers.certified[p] = certified;
            answers.pivots[p] = steps;
        }
    }
};

}  // namespace
