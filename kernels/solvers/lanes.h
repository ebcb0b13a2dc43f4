// A lane for each point, for many points that share a few generators. A lane is one of a pack's, or a GPU's thread.
//
// A few steps of the paper's Picard 2 find the face, and its Newton step solves on it and mends what they got wrong.
// Each lane factors its own face, so points are never grouped by their faces. Those that are left are pivoted.
//
// Each device has its own LanePoints, which make the passes over z:
//   products(b)        sets b to A'z, and returns |z|^2
//   measure(x, pull)   sets pull to A'(z - Ax), writes out the answers' image and rest, and returns a LaneSquares
#pragma once
#include "bounds.h"
#include "certificate.h"
#include "lane_cone.h"

namespace {

// Of z - Ax: in all rows, and in those that count towards the distance.
struct LaneSquares {
    Pack all, fitted;
};

// The points that the lanes hold. Spare lanes repeat the last one.
struct Group {
    index_t first;
    int count;

    DEVICE index_t point(int lane) const { return first + fewer(lane, count - 1); }

    DEVICE Pack entries(PerPoint array, int j, double usual) const {
        Pack entries = splat(entry_of(array, first, j, usual));
        if (array.stride) {
            for (int lane = 1; lane < PACK; ++lane) set_lane(entries, lane, entry_of(array, point(lane), j, usual));
        }
        return entries;
    }
};

// MOST is the most generators that it has room for.
template <int MOST>
struct Lanes {
    static constexpr int PICARD_STEPS = 5;    // more cost as much as the Newton steps that they save
    static constexpr int NEWTON_STEPS = 8;    // a face that has not settled by then is likely to cycle
    static constexpr double SLACK = 8 * EPS;  // of the norm: a sign that is wrong by less is rounding

    const LaneCone& cone;
    const PointJob& job;
    const FitRule& rule;
    const PointTerms& terms;
    int n;
    Pack total, z_squared, norm;
    Mask is_settled;  // the last Newton step left the face as it was
    Pack lower[MOST], upper[MOST], linear[MOST];
    Pack b[MOST];  // A'z, without the linear term
    Pack x[MOST], pull[MOST];
    Pack is_free[MOST];  // one on the face, and zero off it
    // The face's block of G + ss' is L D L'. This is L D by rows, then inv(L) times the right side and the summands.
    Pack triangle[(MOST + 2) * (MOST + 3) / 2];
    Pack inverse_pivots[MOST];  // inv(D), which is zero off the face
    Pack scratch[MOST];

    DEVICE Lanes(const LaneCone& cone, const PointJob& job, const FitRule& rule, const PointTerms& terms)
        : cone(cone), job(job), rule(rule), terms(terms), n(cone.n) {}

    DEVICE Bounds<true, Pack> bounds(int j) const { return {lower[j], upper[j]}; }
    DEVICE Pack* row(int i) { return triangle + i * (i + 1) / 2; }

    DEVICE Bounds<true, Pack> given_bounds(Group group, int j) const {
        return {group.entries(terms.lower, j, 0.0), group.entries(terms.upper, j, infinity())};
    }

    // Sets out to start plus a multiple of a symmetric matrix times each lane's vector, some entries at a time.
    template <int SIZE = SUMS_AT_ONCE>
    DEVICE void add_products(const double* matrix, const Pack* vector, double weight, const Pack* start, Pack* out,
                             int top = 0) const {
        ROLLED for (; top + SIZE <= n; top += SIZE) {
            Pack sums[SIZE] = {};
            ROLLED for (int k = 0; k < n; ++k) {
                UNROLLED for (int i = 0; i < SIZE; ++i) sums[i] += matrix[k * n + top + i] * vector[k];
            }
            UNROLLED for (int i = 0; i < SIZE; ++i) out[top + i] = start[top + i] + weight * sums[i];
        }
        if constexpr (SIZE > 1) add_products<SIZE / 2>(matrix, vector, weight, start, out, top);
    }

    DEVICE void load_limits(Group group) {
        total = group.entries(terms.total, 0, 0.0) / cone.greatest_summand;
        Forcing<Pack> forcing;
        ROLLED for (int j = 0; j < n; ++j) {
            auto given = given_bounds(group, j);
            lower[j] = terms.lower.data ? given.lower / job.scale[j] : given.lower;
            upper[j] = terms.upper.data ? given.upper / job.scale[j] : given.upper;
            linear[j] = group.entries(terms.linear, j, 0.0) * job.scale[j];
            forcing.add(bounds(j), linear[j], cone.summands[j], cone.gram_row(j)[j], cone.has_total);
        }
        norm = sqrt(z_squared + (cone.has_total ? forcing.square_with(total, cone.summand_squares) : forcing.squares));
    }

    // Leaves the held coefficients in x. From zero, the steps would be spent on the greatest eigenvalue.
    DEVICE void find_face() {
        Pack *u = x, *constant = pull;
        ROLLED for (int j = 0; j < n; ++j) {
            scratch[j] = (b[j] - linear[j]) * (1 / cone.shift);
            constant[j] = scratch[j] + 2 * cone.lift[j] * total;
            u[j] = cone.free_lift[j] * total;
        }
        add_products(cone.reflection, scratch, 1, constant, constant);
        add_products(cone.inverse, scratch, cone.shift, u, u);
        ROLLED for (int step = 0; step < PICARD_STEPS; ++step) {
            ROLLED for (int j = 0; j < n; ++j) scratch[j] = 2 * bounds(j).clipped(u[j]) - u[j];
            add_products(cone.reflection, scratch, 1, constant, u);
        }
        ROLLED for (int j = 0; j < n; ++j) {
            is_free[j] = bounds(j).surround(u[j]) ? splat(1) : Pack{};
            x[j] = bounds(j).clipped(u[j]);
        }
    }

    // With a sum, the face is never empty.
    DEVICE void fill_empty_face() {
        Pack size{};
        ROLLED for (int j = 0; j < n; ++j) size += is_free[j];
        ROLLED for (int j = 0; j < n; ++j) is_free[j] = size == 0 && lower[j] < upper[j] ? splat(1) : is_free[j];
    }

    // Takes the columns before j out of column j, from this row down. `scratch` holds row j of L.
    template <int SIZE = SUMS_AT_ONCE>
    DEVICE ALWAYS_INLINE void eliminate(int j, int top) {
        ROLLED for (; top + SIZE <= n + 1 + cone.has_total; top += SIZE) {
            Pack sums[SIZE];
            UNROLLED for (int i = 0; i < SIZE; ++i) sums[i] = row(top + i)[j];
            ROLLED for (int k = 0; k < j; ++k) {
                UNROLLED for (int i = 0; i < SIZE; ++i) sums[i] -= scratch[k] * row(top + i)[k];
            }
            UNROLLED for (int i = 0; i < SIZE; ++i) row(top + i)[j] = sums[i];
        }
        if constexpr (SIZE > 1) eliminate<SIZE / 2>(j, top);
    }

    // Leaves only the held coefficients in x, and factors the face with what they leave of b.
    DEVICE void factor() {
        Pack held{};
        ROLLED for (int j = 0; j < n; ++j) {
            x[j] = is_free[j] != 0 ? Pack{} : x[j];
            held += fabs(x[j]);
            row(n)[j] = b[j] - linear[j];
            row(n + 1)[j] = splat(cone.summands[j]);
            ROLLED for (int i = 0; i <= j; ++i) {
                row(j)[i] = splat(cone.gram_row(j)[i] + cone.summands[j] * cone.summands[i]);
            }
        }
        if (any_lane(held != 0)) add_products(cone.gram, x, -1, row(n), row(n));
        ROLLED for (int j = 0; j < n; ++j) {
            ROLLED for (int k = 0; k < j; ++k) scratch[k] = row(j)[k] * inverse_pivots[k];
            eliminate(j, j);
            inverse_pivots[j] = is_free[j] != 0 ? 1 / row(j)[j] : Pack{};
        }
    }

    // Returns what the sum lacks, and sets how much of that rounding explains.
    DEVICE Pack sum_gap(Pack& noise) const {
        Pack found{}, sizes{};
        ROLLED for (int j = 0; j < n; ++j) {
            found += cone.summands[j] * x[j];
            sizes += fabs(cone.summands[j] * x[j]);
        }
        noise = sum_noise(sizes, n);
        return total - found;
    }

    // Folds the sum's multiplier into the right side.
    DEVICE void balance() {
        Pack *right = row(n), *summands = row(n + 1), noise, weight{};
        Pack gap = sum_gap(noise);
        ROLLED for (int j = 0; j < n; ++j) {
            gap -= summands[j] * inverse_pivots[j] * right[j];
            weight += summands[j] * inverse_pivots[j] * summands[j];
        }
        Pack multiplier = gap / weight;
        ROLLED for (int j = 0; j < n; ++j) right[j] += multiplier * summands[j];
    }

    // Gives what the sum lacks to the face's shortest generator.
    DEVICE void restore_sum() {
        Pack noise, most{};
        ROLLED for (int j = 0; j < n; ++j) most = greater(is_free[j] * cone.summands[j], most);
        Pack change = sum_gap(noise) / most;
        ROLLED for (int j = 0; j < n; ++j) {
            Mask takes = is_free[j] * cone.summands[j] == most;
            x[j] += takes ? change : Pack{};
            change = takes ? Pack{} : change;
        }
    }

    DEVICE void solve_on_face() {
        if (cone.has_total) fill_empty_face();
        factor();
        if (cone.has_total) balance();
        Pack* right = row(n);
        ROLLED for (int j = n - 1; j >= 0; --j) {
            Pack value = right[j] * inverse_pivots[j];
            x[j] += value;
            ROLLED for (int i = 0; i < j; ++i) right[i] -= value * row(j)[i];
        }
        if (cone.has_total) restore_sum();
        ROLLED for (int j = 0; j < n; ++j) {
            Pack clipped = bounds(j).clipped(x[j]);
            x[j] = fabs(x[j] - clipped) <= SLACK * norm ? clipped : x[j];
        }
    }

    // Adds the linear term and the sum's multiplier to a `pull` that has been recomputed, and returns the residual.
    DEVICE Pack kkt_residual() {
        Pack along{}, weight{}, squares{};
        ROLLED for (int j = 0; j < n; ++j) {
            pull[j] -= linear[j];
            along += is_free[j] * cone.summands[j] * pull[j];
            weight += is_free[j] * (cone.summands[j] * cone.summands[j]);
        }
        Pack multiplier = cone.has_total ? along / weight : Pack{};
        ROLLED for (int j = 0; j < n; ++j) {
            pull[j] -= multiplier * cone.summands[j];
            squares += bounds(j).violation(x[j], pull[j]);
        }
        return sqrt(squares);
    }

    struct Measurement {
        Pack distance, residual;
    };

    // It takes no pass over z.
    DEVICE Measurement measure_by_gram() {
        add_products(cone.gram, x, -1, b, pull);
        Pack square = z_squared;
        ROLLED for (int j = 0; j < n; ++j) square -= x[j] * (b[j] + pull[j]);
        return {sqrt(greater(square, Pack{})), kkt_residual()};
    }

    // Moves the generators that are on the wrong side. Returns whether any lane had one.
    DEVICE bool change_sides() {
        Pack changes{};
        ROLLED for (int j = 0; j < n; ++j) {
            Mask is_wrong = (is_free[j] != 0 && (x[j] < lower[j] || x[j] > upper[j])) ||
                            (is_free[j] == 0 && bounds(j).open_pull(x[j], pull[j]) > SLACK * norm);
            is_free[j] = is_wrong ? 1 - is_free[j] : is_free[j];
            x[j] = bounds(j).clipped(x[j]);
            changes += is_wrong ? splat(1) : Pack{};
        }
        is_settled = changes == 0;
        return any_lane(changes != 0);
    }

    DEVICE Pack length_of_x() const {
        Pack squares{};
        ROLLED for (int j = 0; j < n; ++j) squares += x[j] * x[j];
        return sqrt(squares);
    }

    // G and b serve where their rounding allows. The other lanes are measured against A, and get its verdict.
    template <typename Points>
    DEVICE Mask certify(Points& points, Measurement& found) {
        Pack length = length_of_x(), magnitude = norm + length;
        Pack rounding = EPS * sqrt((double)points.m * n) * magnitude;
        Certificate<Pack> certificate{rule, rule.lightness, norm, length};
        // Some witness is within the residual over the least singular value. No second round follows, so the lightness
        // counts twice, as it does in the pivots' first.
        double miss_per_residual = 1 / (cone.sigma * rule.lightness);
        Mask certified = certificate.holds((found.residual + rounding) * miss_per_residual);
        Mask needs_a = is_settled && !(certified && found.distance >= CLEAR_DISTANCE * magnitude);
        if (points.wants_rest()) needs_a = is_settled;
        if (any_lane(needs_a)) {
            LaneSquares squares = points.measure(x, pull);
            Pack residual = kkt_residual();
            rounding = EPS * (sqrt(squares.all) + length);
            Mask passes = certificate.holds((residual + rounding) * miss_per_residual);
            certified = (needs_a && passes) || (!needs_a && certified);
            found = {needs_a ? sqrt(squares.fitted) : found.distance, needs_a ? residual : found.residual};
        }
        Pack noise;
        Pack gap = sum_gap(noise);
        return certified && is_settled && fabs(gap) <= noise && in_range(norm, rule.max_length);
    }

    // Rounds x so that x * scale fits float32, and measures it again.
    template <typename Points>
    DEVICE Mask round_to_single(Points& points, Measurement& found) {
        Pack drift{};
        ROLLED for (int j = 0; j < n; ++j) {
            Pack rounded = as_single(x[j] * job.scale[j]) / job.scale[j];
            drift += fabs(rounded - x[j]);
            x[j] = rounded;
        }
        found.distance = sqrt(points.measure(x, pull).fitted);
        found.residual = kkt_residual();
        return survives_single(rule, drift, norm);
    }

    // No start is needed here. This counts the pivots that would lead from it to x.
    DEVICE Pack changes_of_side(Group group, const double* starts) const {
        Pack count{};
        ROLLED for (int j = 0; j < n; ++j) {
            Pack start = job.warm ? group.entries({starts, n}, j, 0.0) / job.scale[j] : Pack{};
            count += bounds(j).is_warm(start) != bounds(j).is_warm(x[j]) ? splat(1) : Pack{};
        }
        return count;
    }

    DEVICE void report(Group group, Mask certified, Measurement found, const PointAnswers& answers) {
        Pack pivots = changes_of_side(group, answers.x), residual = found.residual / norm;
        ROLLED for (int j = 0; j < n; ++j) x[j] = bounds(j).at_given_scale(x[j], job.scale[j], given_bounds(group, j));
        for (int lane = 0; lane < group.count; ++lane) {
            if (!lane_of(certified, lane)) continue;
            index_t p = group.first + lane;
            ROLLED for (int j = 0; j < n; ++j) answers.x[p * n + j] = lane_of(x[j], lane);
            answers.distance[p] = lane_of(found.distance, lane);
            answers.residual[p] = lane_of(residual, lane);
            answers.pivots[p] = (index_t)lane_of(pivots, lane);
            answers.certified[p] = true;
        }
    }

    // Fills in the answers of the points that it can certify.
    template <typename Points>
    DEVICE void answer(Group group, Points points, const PointAnswers& answers) {
        z_squared = points.products(b);
        load_limits(group);
        find_face();
        Measurement found{};
        ROLLED for (int step = 0; step < NEWTON_STEPS; ++step) {
            solve_on_face();
            found = measure_by_gram();
            if (!change_sides()) break;
        }
        Mask certified = certify(points, found);
        if (job.single) certified = round_to_single(points, found) && certified;
        report(group, certified, found, answers);
    }
};

}  // namespace
