// Lawson and Hanson's method on A itself, for cones whose digits G has lost.
//
// It keeps z - Ax and moves x by steps, so its rounding shrinks with the distance and every pull can be tried. Once x
// is the best on its face, z - Ax is the witness. When that pulls nothing, the matrix and z - Ax are formed afresh from
// A, and the method goes on until that is so again.
//
// Rounding moves Ax in proportion to x. So the coefficients are kept within a reach, as if by bounds, which is extended
// only when the best fit within it leans on it. x is then never much longer than the answer needs, whatever the path.
//
// The method goes in pieces of work that it can stop between, and a piece may end by asking for a pass over the matrix.
// So a launch is short however long the solve is, and a GPU can give a pass to more threads than the team has.
#pragma once
#include "qr_triangle.h"

namespace {

enum class Phase : char { TAKE_POINT, ENTER_START, MOVE, CHOOSE };

// What the method keeps between two pieces of work, beside its triangle. It starts as zeros.
struct QRProgress {
    Phase phase;  // what comes once the matrix is loaded and the face's generators are in the triangle
    bool slopes, is_afresh;
    int next_warm;
    int waiting;  // the generator that a member has made room for, or -1
    index_t steps;
    double reach;
    double usual_length;  // of x, with the generators' sizes, when the first doubtful height was met
    double longest;       // that x has been since z - Ax was formed afresh
    double distance;      // the witness's length
    double lightest;      // the least size of a row
};

struct QR : Triangle, QRProgress {
    static constexpr double LARGE_FOOT = 2;  // swapping such a member for the generator doubles the face's volume
    static constexpr double LEAST_WARM_HEIGHT = 1e-7;  // a start may not bring in a nearly dependent generator
    static constexpr double REACH_GROWTH = 16;         // what x may be longer than it need be; less takes more pivots
    static constexpr int LONGEST_RUN =
        20;  // steps for each generator, after which no pull is tried that may be rounding
    static constexpr double MOST_REACH = 1e100;         // squares stay in range
    static constexpr double REPAYING_HEIGHT = 2 * EPS;  // of the terms; it gains a few times the rounding it brings
    static constexpr double MOST_GROWTH = 10;           // of x, for a generator that is lower than that
    static constexpr double LEAST_GROWTH = 0.01;        // that it may add to an x that others have made long since

    const QRJob& job;
    const QRRule& rule;

    DEVICE QR(const Triangle& triangle, const QRProgress& progress, const QRJob& job, const QRRule& rule)
        : Triangle(triangle), QRProgress(progress), job(job), rule(rule) {}

    // A zero generator adds no rounding to Ax, so it has no reach.
    DEVICE void load_limits_within_reach(const PointTerms& terms, index_t p) {
        load_limits(terms, p, nullptr);
        FOR_THREADS(j, n) {
            if (lengths[j] == 0) continue;
            lowers()[j] = greater(lowers()[j], -reach);
            uppers()[j] = lesser(uppers()[j], reach);
        }
        team_sync();
    }

    // The length of x with each coefficient times one of these.
    DEVICE double length_by(const double* factors) const {
        double squares = 0;
        FOR_THREADS(j, n) squares += (x[j] * factors[j]) * (x[j] * factors[j]);
        return sqrt(team_sum(squares));
    }

    DEVICE void begin_with(int j) {
        team_sync();
        size = j >= 0;
        if (team_rank() == 0) members[0] = j;
        must_load = size || !has_total();
        team_sync();
    }

    DEVICE int cheapest_to_fill() const {
        return first_to_fill(pull(), [&](int j) { return lengths[j]; });
    }

    DEVICE void take_point(const PointTerms& terms, index_t p) {
        reach = rule.reach;
        usual_length = 0;
        load_limits_within_reach(terms, p);
        Best shortest{0, -1};
        FOR_THREADS(j, n) {
            pull()[j] = 0;
            if (bounds(j).is_warm(x[j])) shortest.offer(shortness(j), j);
            else x[j] = bounds(j).held_value(x[j]);
        }
        team_sync();
        int leader = has_total() ? team_best(shortest).index : -1;
        if (has_total() && leader < 0) leader = cheapest_to_fill();
        begin_with(leader);
        phase = Phase::ENTER_START;
        slopes = has_slope();
        is_afresh = false;
        steps = next_warm = in_triangle = 0;
        waiting = -1;
        Best least{-1, 0};
        FOR_THREADS(i, m - has_total()) least.offer(-row_of(job.row_sizes, p)[i], 0);
        lightest = -team_max(least);
    }

    // Takes the next generator of the start, or else gives up its coefficient.
    DEVICE void enter_start() {
        ROLLED while (next_warm < n && !bounds(next_warm).is_warm(x[next_warm])) { ++next_warm; }
        int j = next_warm++;
        if (j == n) phase = Phase::MOVE;
        if (j == n || (has_total() && j == members[0])) return;
        if (height_of(j) > LEAST_WARM_HEIGHT) return enter(j);
        double start = x[j], held = bounds(j).held_value(start);
        team_sync();
        FOR_THREADS(i, m) at(i, n) += (start - held) * at(i, j);
        if (team_rank() == 0) x[j] = held;
    }

    // Moves the members along `solution`, by the `share` of it that is open. Returns the position that stopped them.
    DEVICE int step(int count, double& share) {
        Best first{0, -1};  // its value is the share, negated
        FOR_THREADS(k, count) {
            int j = (int)members[k];
            double way = (solution[k] < 0 ? bounds(j).lower : bounds(j).upper) - x[j];
            if (!is_finite(solution[k])) first.offer(0, k);  // rounding has made the face singular
            else if (solution[k] != 0 && way / solution[k] < share) first.offer(-way / solution[k], k);
        }
        first = team_best(first);
        if (first.index >= 0) share = -first.value;
        FOR_THREADS(k, is_finite(share) ? count : 0) {
            int j = (int)members[k];
            if (k == first.index && is_finite(solution[k])) x[j] = solution[k] < 0 ? bounds(j).lower : bounds(j).upper;
            else if (share > 0) x[j] = bounds(j).clipped(x[j] + share * solution[k]);
        }
        team_sync();
        return first.index;
    }

    // Fills `tilt`, and puts in column n + 1 how far Ax is from the best on the face.
    DEVICE void aim() {
        FOR_THREADS(k, size) tilt()[k] = linear((int)members[k]);
        team_sync();
        if (slopes) forward_substitute(tilt());
        FOR_THREADS(k, size) at(k, n + 1) = at(k, n) - tilt_in_row(k);
        team_sync();
    }

    // Moves towards the solution on the face, whose step is in `solution`. Sets the position that must leave.
    //
    // If no more than rounding is left of the step, the witness takes it without x, and the member that is in the way
    // stays. Or else rounding alone could make the method cycle.
    DEVICE Verdict move(int& leaving) {
        double share = 1, sum_noise;
        leaving = step(size, share);
        double length = length_by(lengths);
        longest = greater(length, longest);
        if (leaving >= 0 && (!has_total() || fabs(sum_gap(sum_noise)) <= sum_noise) &&
            (1 - share) * column_length(n + 1, has_total(), size) <= rule.miss * lightest * (1 + length)) {
            leaving = -1;
            share = 1;
        }
        team_sync();
        FOR_THREADS(k, size) at(k, n) = tilt_in_row(k) + (1 - share) * at(k, n + 1);
        team_sync();
        if (leaving >= 0) return Verdict::GOING;
        distance = column_length(n, has_total(), m);
        if (!slopes && distance <= rule.miss * lightest) return Verdict::SOLVED;  // zero will do for the witness
        phase = Phase::CHOOSE;
        pass.kind = PassKind::FIND_PULL;
        return Verdict::GOING;
    }

    // Returns -1 if no generator is pulled.
    DEVICE int strongest() {
        FOR_THREADS(k, size) pull()[members[k]] = 0;
        team_sync();
        Best best{0, -1};
        FOR_THREADS(j, n) {
            bool is_wanted =
                is_pulled(bounds(j).open_pull(x[j], pull()[j]), rule.tilt * lightest * lengths[j], distance);
            if (is_wanted) best.offer(j == waiting ? infinity() : fabs(pull()[j]) * job.priority[j], j);
        }
        return team_best(best).index;
    }

    // The terms of a generator less its foot on the face, which is in `solution`.
    struct Combination {
        double spread, weighed_spread;  // their length, and the same with each times the size of its generator
        double slopes;                  // the sum of the sizes of their linear terms
        Best largest;                   // the member that has the largest, other than the leader
    };

    DEVICE Combination combination_of(int j) const {
        double squares = 0, weighed = 0, sizes = 0;
        Best largest{0, -1};
        FOR_THREADS(k, size) {
            int member = (int)members[k];
            double term = fabs(solution[k]) * lengths[member], weighed_term = term * generator_sizes[member];
            squares += term * term;
            weighed += weighed_term * weighed_term;
            sizes += fabs(solution[k] * linear(member));
            if (k >= has_total()) largest.offer(term, k);
        }
        return {sqrt(lengths[j] + team_sum(squares)), sqrt(generator_sizes[j] * generator_sizes[j] + team_sum(weighed)),
                fabs(linear(j)) + team_sum(sizes), team_best(largest)};
    }

    // About the size of the terms in the pull of a combination that come from the witness's rows before `last`.
    DEVICE double pull_terms(const Combination& terms, int last) const {
        double weighed = 0;
        FOR_THREADS(k, last - has_total()) {
            int i = has_total() + k;
            weighed += at(i, n) * at(i, n) * row_squares()[i];
        }
        return lesser(terms.spread * column_length(n, has_total(), last),
                      terms.weighed_spread * sqrt(team_sum(weighed)));
    }

    // How far generator j can move along its combination before a member meets a bound.
    DEVICE double open_way(int j) const {
        Best nearest{-infinity(), n};
        FOR_THREADS(k, size) {
            int member = (int)members[k];
            double fall = pull()[j] > 0 ? solution[k] : -solution[k];
            double bound = fall > 0 ? bounds(member).lower : bounds(member).upper;
            if (fall != 0 && fabs(bound) < reach) nearest.offer((bound - x[member]) / fall, k);
        }
        return -team_max(nearest);
    }

    // A height within the rounding of its combination is noise. Once the triangle has taken the heavy rows, only the
    // light rows' rounding is left. But a gain in those must not be lost in what a longer x leaves in the heavy ones.
    // A height that is probably real will do for a step that keeps x short, since little is lost if it is not.
    DEVICE bool is_independent(int j, const Combination& terms) {
        double height = height_of(j);
        if (height > rule.height_noise * terms.spread) return true;
        Best heaviest{0, 0};
        FOR_THREADS(i, m - size) heaviest.offer(row_squares()[size + i], 0);
        double in_rows_left = lesser(terms.weighed_spread * sqrt(team_max(heaviest)), terms.spread);
        if (!(height > rule.miss * in_rows_left)) return false;
        double way = fabs(pull()[j]) / (height * height);
        if (height > rule.height_noise * in_rows_left) {
            if (height > REPAYING_HEIGHT * terms.spread) return true;
            way = lesser(way, open_way(j));
        }
        double length = length_by(generator_sizes);
        if (usual_length == 0) usual_length = length;  // or else one such step would allow the next to be longer
        return way * terms.weighed_spread <= greater(MOST_GROWTH * usual_length, LEAST_GROWTH * length);
    }

    // Trades the face's generators for j, which leaves Ax alone. Returns the position that stopped it; j's is `size`.
    DEVICE int slide(int j) {
        double sign = copysign(1.0, pull()[j]), share = infinity();
        team_sync();
        FOR_THREADS(k, size + 1) {
            solution[k] = k < size ? -sign * solution[k] : sign;
            if (k == size) members[k] = j;
        }
        team_sync();
        return step(size + 1, share);
    }

    // Enters generator j, slides along it, or passes it over. Its foot must be in `solution`.
    //
    // Its pull may be the rounding of its combination. That is a tilt in its last bits only if the terms are small, so
    // a member with a large one is first held where it is. The generator can then take its place.
    DEVICE Verdict try_generator(int j, int& leaving) {
        Combination terms = combination_of(j);
        double strength = fabs(pull()[j]);
        bool may_enter = is_independent(j, terms), is_clear = may_enter;
        // A new leader forms the matrix afresh, so pulls that are its rounding can come and go for ever.
        bool is_cycling = steps > (index_t)LONGEST_RUN * n;
        if (slopes || is_cycling) {
            double own_noise = is_cycling ? rule.miss * pull_terms(terms, m) : rule.tilt * pull_terms(terms, size);
            double noise = may_enter ? own_noise : rule.height_noise * distance * terms.spread;
            is_clear = strength > noise + rule.slope_noise * terms.slopes;
        }
        bool is_tilt = !is_pulled(strength, rule.height_noise, distance) || terms.largest.value <= LARGE_FOOT;
        waiting = -1;
        if (!is_clear && is_tilt) {
            team_sync();
            if (team_rank() == 0) pull()[j] = 0;
            return Verdict::GOING;
        }
        if (steps >= job.max_steps) return Verdict::FAILED;
        ++steps;
        phase = Phase::MOVE;
        if (is_clear && may_enter) {
            enter(j);
            must_load = has_total() && !may_lead();
            return Verdict::GOING;
        }
        leaving = is_clear ? slide(j) : terms.largest.index;
        waiting = leaving < size ? j : -1;
        return leaving < 0 ? Verdict::FAILED : Verdict::GOING;
    }

    // There is a witness for x. That settles it if the matrix has been formed afresh, and the reach does not bind.
    DEVICE Verdict review(const PointTerms& terms, index_t p) {
        bool is_at_reach = false;
        FOR_THREADS(j, n) is_at_reach |= fabs(x[j]) * lengths[j] >= reach;
        if (team_any(is_at_reach)) {
            reach *= REACH_GROWTH;
            load_limits_within_reach(terms, p);
            is_afresh = false;
        } else if (is_afresh && longest <= REACH_GROWTH * (1 + length_by(lengths))) {
            return Verdict::SOLVED;
        } else {
            longest = 0;
            must_load = is_afresh = true;
        }
        phase = Phase::MOVE;
        pass.kind = PassKind::NONE;
        return reach < MOST_REACH ? Verdict::GOING : Verdict::FAILED;
    }

    // Both phases start by expressing a column, which is written once so that it is compiled once.
    DEVICE Verdict move_or_choose() {
        bool moves = phase == Phase::MOVE;
        if (moves) aim();
        int j = moves ? n + 1 : strongest(), leaving = -1;
        if (j < 0) return Verdict::SOLVED;
        express(j);
        Verdict verdict = moves ? move(leaving) : try_generator(j, leaving);
        if (leaving >= 0 && leaving < size) {
            leave(leaving);
            if (has_total() && !size) begin_with(cheapest_to_fill());
        }
        return verdict;
    }

    // Does one piece of work for point p. A barrier must follow, and then the pass that it asks for.
    DEVICE Verdict advance(const PointTerms& terms, index_t p) {
        lengths = row_of(job.lengths, p);
        generator_sizes = row_of(job.generator_sizes, p);
        if (pass.kind == PassKind::REFLECT) end_reflection();
        pass.kind = PassKind::NONE;
        if (phase == Phase::TAKE_POINT) {
            take_point(terms, p);
        } else if (has_total() && !size) {
            return Verdict::SOLVED;  // nothing can move
        } else if (must_load) {
            begin_loading(row_of(job.row_sizes, p));
        } else if (in_triangle < size) {
            begin_reflection();
        } else if (phase == Phase::ENTER_START) {
            enter_start();
        } else {
            Verdict verdict = move_or_choose();
            return verdict == Verdict::SOLVED ? review(terms, p) : verdict;
        }
        return Verdict::GOING;
    }

    DEVICE void report(const Coefficients& answers, index_t p, Verdict verdict) {
        if (team_rank() == 0) {
            answers.finished[p] = verdict == Verdict::SOLVED;
            answers.pivots[p] = steps;
        }
        phase = Phase::TAKE_POINT;
    }
};

}  // namespace
