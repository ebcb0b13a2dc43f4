// One point's coefficients, its face, and what keeps them feasible. All the solvers that pivot build on it.
#pragma once
#include "bounds.h"
#include "certificate.h"

namespace {

enum class Verdict : char { GOING, SOLVED, FAILED };

// The generators that are on the face, in the order in which they entered.
struct Members {
    const index_t* generators;
    int size;

    DEVICE index_t operator[](int k) const { return generators[k]; }
};

DEVICE inline double length_of(const double* vector, index_t count) {
    double total = 0;
    FOR_THREADS(i, count) total += vector[i] * vector[i];
    return sqrt(team_sum(total));
}

// Vectors with an entry for each generator are padded with zeros, so that they can be taken in packs.
// Without TERMS, the limits are x >= 0 alone and take no memory.
template <bool TERMS>
struct Face {
    static constexpr int LIMIT_VECTORS = TERMS ? 4 : 0;

    double* x;         // the coefficients of the unit generators
    double* solution;  // the best ones on the face, within their bounds or not, by position in it
    index_t* members;
    int n, size;
    double* limits;  // the four vectors below
    double total;
    bool sum_is_fixed;

    DEVICE double* lowers() const { return limits; }
    DEVICE double* uppers() const { return limits + padded(n); }
    DEVICE double* linears() const { return uppers() + padded(n); }
    DEVICE double* summands() const { return linears() + padded(n); }  // the greatest is one

    DEVICE double linear(int j) const { return TERMS ? linears()[j] : 0.0; }
    DEVICE double summand(int j) const { return TERMS ? summands()[j] : 0.0; }
    DEVICE bool has_total() const { return TERMS && sum_is_fixed; }
    DEVICE bool has_slope() const { return TERMS && norm_of(linears()) != 0; }
    DEVICE Members face() const { return {members, size}; }

    DEVICE Bounds<TERMS, double> bounds(int j) const {
        return {TERMS ? lowers()[j] : 0.0, TERMS ? uppers()[j] : infinity()};
    }

    DEVICE Bounds<TERMS, Pack> pack_of_bounds(int j) const {
        return {TERMS ? pack_at(lowers(), j) : Pack{}, TERMS ? pack_at(uppers(), j) : splat(infinity())};
    }

    DEVICE double norm_of(double* vector) const {
        Pack squares{};
        FOR_PACKS(j, n) squares += pack_at(vector, j) * pack_at(vector, j);
        return sqrt(team_sum(squares));
    }

    // A null scale is one.
    DEVICE void load_limits(const PointTerms& terms, index_t p, const double* scale) {
        Best greatest{0, -1};
        sum_is_fixed = terms.total.data;
        FOR_THREADS(j, n) {
            double factor = scale ? scale[j] : 1.0;
            lowers()[j] = entry_of(terms.lower, p, j, 0.0) / factor;
            uppers()[j] = entry_of(terms.upper, p, j, infinity()) / factor;
            linears()[j] = entry_of(terms.linear, p, j, 0.0) * factor;
            summands()[j] = entry_of(terms.summands, p, j, 0.0) * factor;
            greatest.offer(summand(j), j);
        }
        if (sum_is_fixed) {
            double most = team_max(greatest);
            total = *row_of(terms.total, p) / most;
            FOR_THREADS(j, n) summands()[j] /= most;
        }
        team_sync();
    }

    // A null start is zero.
    DEVICE void load_start(const double* start, const double* scale) {
        if (start)
            FOR_THREADS(j, n) x[j] = start[j] / scale[j];
        else
            FOR_PACKS(j, n) pack_at(x, j) = Pack{};
    }

    DEVICE void store_coefficients(const PointTerms& terms, index_t p, const double* scale, double* out) const {
        FOR_THREADS(j, n) {
            Bounds<TERMS, double> given{entry_of(terms.lower, p, j, 0.0), entry_of(terms.upper, p, j, infinity())};
            out[j] = bounds(j).at_given_scale(x[j], scale[j], given);
        }
    }

    // Returns what the sum lacks, and sets how much of that rounding explains.
    DEVICE double sum_gap(double& noise) const {
        Pack found{}, terms{};
        FOR_PACKS(j, n) {
            Pack term = pack_at(summands(), j) * pack_at(x, j);
            found += term;
            terms += fabs(term);
        }
        noise = sum_noise(team_sum(terms), n);
        return total - team_sum(found);
    }

    // Returns about how far the limits force or pull Ax from zero, and sets whether they leave x at zero.
    template <typename Lengths>
    DEVICE double forced_length(bool& is_unforced, Lengths length) const {
        Forcing<double> forcing;
        FOR_THREADS(j, n) forcing.add(bounds(j), linear(j), summand(j), length(j), has_total());
        is_unforced = team_sum(forcing.sizes) == 0 && !(has_total() && total != 0);
        forcing.squares = team_sum(forcing.squares);
        if (!has_total()) return sqrt(forcing.squares);
        forcing.least_slack = team_sum(forcing.least_slack);
        forcing.most_slack = team_sum(forcing.most_slack);
        double of_summands = norm_of(summands());
        return sqrt(forcing.square_with(total, of_summands * of_summands));
    }

    // With a sum, the face is never empty. Returns the generator that is cheapest to fill it with, or -1.
    // curvature(j) is the diagonal of G. So a zero generator takes up the slack by itself, and leaves no rounding
    // behind.
    template <typename Curvature>
    DEVICE int first_to_fill(const double* pull, Curvature curvature) const {
        double noise, gap = sum_gap(noise);
        bool rising = gap >= 0;
        Best best{0, -1};
        FOR_THREADS(j, n) {
            double worth = ((rising ? pull[j] : -pull[j]) - curvature(j) * fabs(gap) / summand(j) / 2) / summand(j);
            if (rising ? x[j] < bounds(j).upper : x[j] > bounds(j).lower) best.offer(greater(worth, -infinity()), j);
        }
        return team_best(best).index;
    }

    // The sum decides the one generator of the face, and its rounding must not empty the face.
    DEVICE int place_only_member() {
        int j = (int)members[0];
        double noise;
        double wanted = x[j] + sum_gap(noise) / summand(j);
        double value = bounds(j).clipped(wanted);
        team_sync();
        if (team_rank() == 0) x[j] = value;
        team_sync();
        return fabs(wanted - value) * summand(j) > noise ? 0 : -1;
    }

    // Where the member at this position stops if it is in the way. A large start can make the solution overflow.
    DEVICE double stopping_place(int k) const {
        auto own = bounds((int)members[k]);
        if (!is_finite(solution[k])) return own.clipped(0);
        return solution[k] <= own.lower ? own.lower : own.upper;
    }

    // Moves x towards the solution as far as is feasible. Returns the position that stopped it, or -1.
    DEVICE int first_to_block() {
        if (has_total() && size == 1) return place_only_member();
        Best first{0, -1};  // its value is the share of the way that is open, negated
        FOR_THREADS(k, size) {
            int j = (int)members[k];
            if (bounds(j).surround(solution[k])) continue;
            double way = x[j] - stopping_place(k);
            bool can_move = way != 0 && is_finite(solution[k]);
            first.offer(can_move ? -lesser(way / (x[j] - solution[k]), 1.0) : 0.0, k);
        }
        if (team_any(first.index >= 0)) first = team_best_after_barrier(first);
        FOR_THREADS(k, size) {
            int j = (int)members[k];
            if (first.index < 0) x[j] = solution[k];
            else if (k == first.index) x[j] = stopping_place(k);
            else if (first.value < 0) x[j] = bounds(j).clipped(x[j] - first.value * (solution[k] - x[j]));
        }
        team_sync();
        return first.index;
    }

    DEVICE void remove(int position) {
        --size;
        team_sync();
        if (team_rank() == 0) {
            INNER_LOOP for (int k = position; k < size; ++k) members[k] = members[k + 1];
        }
        team_sync();
    }
};

}  // namespace
