// Lawson and Hanson's method on A itself, for cones whose digits G has lost.
//
// A sum is a first row that must be met exactly. It is used to eliminate the face's first generator from the other
// rows, which is what a reflection comes to as a row's weight grows without limit.
//
// The method goes in pieces of work that it can stop between, and a piece may end by asking for a pass over the matrix.
// So a launch is short however long the solve is, and a GPU can give a pass to more threads than the team has.
#pragma once
#include "qr_work.h"

// Each device has its own QRMatrix, and its own passes over it.
#ifdef __CUDACC__
#include "../cuda/qr_passes.cuh"
#else
#include "../cpu/qr_passes.h"
#endif

namespace {

enum class Phase : char { TAKE_POINT, ENTER_START, HOLD, MOVE, CHOOSE };

// All that the method keeps between two pieces of work, beside its face and its store. It starts as zeros.
struct QRProgress {
    Pass pass;
    Phase phase;  // what comes once the matrix is loaded and the face's generators are in the triangle
    bool must_load, by_pairs, slopes, turned_back;
    int in_triangle, next_warm, entered;
    index_t steps;
    double was;     // the coefficient of the generator that has just entered
    double marked;  // the fingerprint of an earlier face
    double slack;   // multiplies the noise
    double magnitude, distance;
};

struct QR : QRMatrix, QRProgress {
    static constexpr double PIVOT_GROWTH = 4;  // a generator with so many times the leader's summand takes its place
    static constexpr double LINEAR_NOISE = 2;  // roundings of what the linear term adds to a multiplier
    static constexpr double SLACK_GROWTH = 4;  // each time that a face comes back
    static constexpr int SHORTEST_WATCH = 20;  // a face is watched for in this many steps more than n
    static constexpr double FAR = 1e15;  // times |x|: a move along dependent generators goes on until a bound stops it

    const QRJob& job;
    const QRRule& rule;
    const double* columns = nullptr;

    DEVICE QR(const QRMatrix& matrix, const QRProgress& progress, const QRJob& job, const QRRule& rule)
        : QRMatrix(matrix), QRProgress(progress), job(job), rule(rule) {}

    // The distance of a column from the face's span.
    DEVICE double height_of(int j) const { return column_length(j, size, m); }

    // The largest entry goes first, or else the reflection would spread a heavy row's rounding over the light ones.
    DEVICE void pivot(int j, int first, int last) {
        Best largest{0, -1};
        FOR_THREADS(i, last - first) largest.offer(fabs(at(first + i, j)), i);
        int row = first + team_best(largest).index;
        if (row == first) return;
        team_sync();
        FOR_THREADS(other, n + 1) {
            double top = at(first, other);
            at(first, other) = at(row, other);
            at(row, other) = top;
        }
        if (team_rank() == 0) {
            index_t top = origin()[first];
            origin()[first] = origin()[row];
            origin()[row] = top;
        }
        team_sync();
    }

    // Those that follow a generator that has left have only one entry to lose.
    DEVICE void begin_reflection() {
        int j = (int)members[in_triangle], first = in_triangle, last = by_pairs ? first + 2 : m;
        pivot(j, first, last);
        double top = at(first, j), height = -copysign(column_length(j, first, last), top);
        pass = {PassKind::REFLECT, j, first, last, top - height, height};
    }

    DEVICE void end_reflection() {
        FOR_THREADS(i, pass.last - pass.first) at(pass.first + i, pass.column) = i ? 0 : pass.height;
        ++in_triangle;
        team_sync();
    }

    DEVICE void enter(int j) {
        team_sync();
        if (team_rank() == 0) members[size] = j;
        ++size;
        by_pairs = false;
        team_sync();
    }

    // The length of the terms of generator j less its foot, in the rows that are not yet in the triangle.
    DEVICE double terms_outside(int j) const {
        double squares = 0;
        FOR_THREADS(i, m - size) {
            ROLLED for (int k = 0; k <= size; ++k) {
                const double* generator = columns + (k < size ? members[k] : j) * (m - has_total());
                double term = (k < size ? solution[k] : 1.0) * generator[origin()[size + i]];
                squares += term * term;
            }
        }
        return sqrt(team_sum(squares));
    }

    DEVICE void begin_loading() {
        if (has_total()) {
            Best shortest{0, -1};
            FOR_THREADS(k, size) shortest.offer(summand((int)members[k]), k);
            int position = team_best(shortest).index;
            team_sync();
            if (team_rank() == 0) {
                index_t first = members[0];
                members[0] = members[position];
                members[position] = first;
            }
        }
        FOR_THREADS(i, m - has_total()) origin()[has_total() + i] = i;
        pass.kind = PassKind::LOAD;
        in_triangle = has_total();
        must_load = by_pairs = false;
    }

    // Fills `tilt`, and then the rest. `magnitude` becomes one plus the length of the held coefficients.
    DEVICE void hold() {
        FOR_THREADS(j, n) scratch()[j] = x[j];
        team_sync();
        FOR_THREADS(k, size) {
            scratch()[members[k]] = 0;
            tilt()[k] = linear((int)members[k]);
        }
        team_sync();
        if (slopes) forward_substitute(tilt());
        bool any_held = false;
        FOR_THREADS(j, n) any_held |= scratch()[j] != 0;
        magnitude = 1 + length_of(scratch(), n);
        phase = Phase::MOVE;
        if (team_any(any_held)) pass.kind = PassKind::FIND_REST;
        else
            FOR_THREADS(i, m) at(i, n + 1) = at(i, n) - (i < size ? tilt()[i] : 0.0);
    }

    // A height within the rounding of its own combination is noise, and would bring in huge coefficients.
    // The foot of generator j must be in `solution`.
    DEVICE bool is_independent(int j, double height, double spread) const {
        if (height > rule.height_noise * spread) return true;
        if (height <= rule.least_height_noise * spread) return false;
        // How far it moves, unless another meets a bound first, negated.
        Best nearest{-fabs(pull()[j]) / (height * height), n};
        FOR_THREADS(k, size) {
            int member = (int)members[k];
            double fall = pull()[j] > 0 ? solution[k] : -solution[k];
            double bound = fall > 0 ? bounds(member).lower : bounds(member).upper;
            if (fall != 0) nearest.offer((bound - x[member]) / fall, k);
        }
        double reach = -team_max(nearest);
        bool stays_short = reach * spread <= rule.most_growth * (1 + norm_of(x));
        return stays_short && height > rule.height_noise * terms_outside(j);
    }

    // The rounding that the linear term adds to the multiplier of the generator whose foot is in `solution`.
    DEVICE double linear_noise(double spread) const {
        double terms = 0;
        FOR_THREADS(k, size) terms += fabs(solution[k] * linear((int)members[k]));
        return LINEAR_NOISE * (rule.gain_noise * length_of(tilt(), size) * spread + EPS * team_sum(terms));
    }

    // Trades the face's generators for j, which leaves Ax alone. Returns the position that stopped it; j's is `size`.
    DEVICE int slide(int j) {
        double move = copysign(FAR * (1 + norm_of(x)), pull()[j]);
        team_sync();
        FOR_THREADS(k, size + 1) {
            solution[k] = k < size ? x[members[k]] - move * solution[k] : x[j] + move;
            if (k == size) members[k] = j;
        }
        ++size;
        team_sync();
        int position = first_to_block();
        --size;
        return position;
    }

    DEVICE int steepest_to_fill() const {
        return first_to_fill(pull(), [](int) { return 0.0; });
    }

    DEVICE void begin_with(int j) {
        team_sync();
        size = j >= 0;
        if (team_rank() == 0) members[0] = j;
        team_sync();
    }

    DEVICE bool may_lead() const {
        Best greatest{0, 0};
        FOR_THREADS(k, size) greatest.offer(summand((int)members[k]), 0);
        return team_max(greatest) <= PIVOT_GROWTH * summand((int)members[0]);
    }

    DEVICE void leave(int position) {
        remove(position);
        in_triangle = position;
        by_pairs = true;
        if (!has_total() || position) return;
        if (size && may_lead()) {  // a fresh copy would round differently each time, and the method could then cycle
            int next = (int)members[0];
            double ratio = at(1, next) / at(0, next);
            team_sync();
            FOR_THREADS(j, n + 1) at(1, j) = j == next ? 0 : at(1, j) - ratio * at(0, j);
            in_triangle = 1;
            return;
        }
        if (!size) begin_with(steepest_to_fill());
        must_load = size;
    }

    // Holds every generator, and keeps the start in `solution`.
    DEVICE void take_point() {
        Best shortest{0, -1};
        FOR_THREADS(j, n) {
            solution[j] = x[j];
            x[j] = bounds(j).held_value(x[j]);
            pull()[j] = barred()[j] = 0;
            if (bounds(j).is_warm(solution[j])) shortest.offer(summand(j), j);
        }
        team_sync();
        int leader = has_total() ? team_best(shortest).index : -1;
        if (has_total() && leader < 0) leader = steepest_to_fill();
        begin_with(leader);
        must_load = size || !has_total();
        phase = must_load ? Phase::ENTER_START : Phase::HOLD;
        slopes = has_slope();
        turned_back = false;
        steps = next_warm = in_triangle = 0;
        marked = entered = -1;
        slack = 1;
    }

    // Takes the next generator of the start.
    DEVICE void enter_start() {
        ROLLED while (next_warm < n && !bounds(next_warm).is_warm(solution[next_warm])) { ++next_warm; }
        int j = next_warm++, leader = has_total() ? (int)members[0] : -1;
        if (j == n) {
            phase = Phase::HOLD;
        } else if (j == leader || height_of(j) > job.min_warm_height) {
            if (j != leader) enter(j);
            if (team_rank() == 0) x[j] = solution[j];
        }
    }

    // A number that tells apart the faces, and the sides on which the other generators are held.
    DEVICE double fingerprint() {
        constexpr double PI = 3.141592653589793;
        FOR_THREADS(j, n) scratch()[j] = x[j] >= bounds(j).upper ? 2 : 0;
        team_sync();
        FOR_THREADS(k, size) scratch()[members[k]] = 1;
        team_sync();
        double sum = 0;
        FOR_THREADS(j, n) {
            if (scratch()[j] != 0) sum += sqrt(j + PI) * scratch()[j];
        }
        return team_sum(sum);
    }

    // Moves towards the solution on the face. Sets the position of a generator that must leave.
    DEVICE Verdict move(int& leaving) {
        leaving = first_to_block();
        if (entered >= 0) {
            turned_back = leaving >= 0 && members[leaving] == entered && x[entered] == was;
            FOR_THREADS(j, n) barred()[j] = turned_back && (barred()[j] != 0 || j == entered);
        }
        entered = -1;
        phase = leaving < 0 ? Phase::CHOOSE : Phase::HOLD;
        if (leaving >= 0) return Verdict::GOING;
        // Only rounding can bring a face back, so there is then more of it than the rule expects.
        double face_now = fingerprint();
        if (face_now == marked && !turned_back && slack * rule.gain_noise < rule.height_noise) slack *= SLACK_GROWTH;
        if (steps % (n + SHORTEST_WATCH) == 0) marked = face_now;
        double above = height_of(n + 1), within = length_of(tilt(), size);
        distance = sqrt(above * above + within * within);
        if (distance <= rule.distance_noise * magnitude && !slopes) return Verdict::SOLVED;
        pass.kind = PassKind::FIND_PULL;
        return Verdict::GOING;
    }

    // Returns -1 if what is left is rounding, by the judge's qr_rule.
    DEVICE int strongest() {
        FOR_THREADS(k, size) pull()[members[k]] = 0;
        team_sync();
        Best best{0, -1};
        double noise = slack * rule.pull_noise * distance;
        FOR_THREADS(j, n) {
            if (bounds(j).open_pull(x[j], pull()[j]) > noise) best.offer(fabs(pull()[j]) * job.priority[j], j);
        }
        return team_best(best).index;
    }

    // Enters generator j, slides along it, or passes it over. If it gains anything, its foot must be in `solution`.
    // One that depends on the face can still be worth moving if there is a linear term.
    DEVICE Verdict try_generator(int j, double height, double gain, int& leaving) {
        bool may_enter = false, may_slide = false;
        if (gain > 0) {
            double foot = length_of(solution, size), spread = sqrt(1 + foot * foot);
            if (!slopes || gain > slack * linear_noise(spread)) {
                may_enter = is_independent(j, height, spread);
                may_slide = slopes && gain > rule.height_noise * distance;
            }
        }
        if (!(may_enter || may_slide)) {
            team_sync();
            if (team_rank() == 0) pull()[j] = 0;
            return Verdict::GOING;
        }
        if (steps >= job.max_steps) return Verdict::FAILED;
        ++steps;
        phase = Phase::HOLD;
        if (!may_enter) {
            leaving = slide(j);
            return leaving < 0 ? Verdict::FAILED : Verdict::GOING;
        }
        entered = j;
        was = x[j];
        enter(j);
        must_load = has_total() && !may_lead();
        return Verdict::GOING;
    }

    // Both phases start by expressing a column, which is written once so that it is compiled once.
    DEVICE Verdict move_or_choose() {
        int j = phase == Phase::MOVE ? n + 1 : strongest(), leaving = -1;
        if (j < 0) return Verdict::SOLVED;
        double height = 0, gain = 1;
        if (phase == Phase::CHOOSE) {
            height = height_of(j);
            gain = fabs(pull()[j]) - slack * rule.gain_noise * magnitude * height;
        }
        if (gain > 0) express(j);
        Verdict verdict = phase == Phase::MOVE ? move(leaving) : try_generator(j, height, gain, leaving);
        if (leaving >= 0 && leaving < size) leave(leaving);
        return verdict;
    }

    // Does one piece of work. A barrier must follow, and then the pass that it asks for.
    DEVICE Verdict advance() {
        if (pass.kind == PassKind::REFLECT) end_reflection();
        pass.kind = PassKind::NONE;
        if (phase == Phase::TAKE_POINT) take_point();
        else if (must_load) begin_loading();
        else if (in_triangle < size) begin_reflection();
        else if (phase == Phase::ENTER_START) enter_start();
        else if (phase != Phase::HOLD) return move_or_choose();
        else if (size || !has_total()) hold();
        else return Verdict::SOLVED;  // nothing can move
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
