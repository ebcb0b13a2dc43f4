// Lawson and Hanson's method on A itself. gpuproj/backends/cpu/qr_active_set.py is its twin and explains the method.
//
// A block steers each point, in pieces of work that it can stop between. So a launch is short however long the solve
// is, and if there are few points the block can leave a pass over the matrix to a launch that fills the device.
#define INNER_LOOP ROLLED
#include "qr_passes.cuh"

constexpr double PIVOT_GROWTH = 4, LINEAR_NOISE = 2, FAR = 1e15, SLACK_GROWTH = 4;
constexpr int SHORTEST_WATCH = 20;

enum Phase { TAKE_POINT, ENTER_START, HOLD, MOVE, CHOOSE };

// All that a block keeps between two launches, beside its workspace.
struct Progress {
    Pass pass;
    Phase phase;  // what comes once the matrix is loaded and the face's generators are in the triangle
    int points_done, size, in_triangle;
    int next_warm, leader, entered;
    bool must_load, by_pairs, slopes, turned_back;
    index_t steps;
    double total, was, marked, slack, magnitude, distance;
};

struct QRSolver : QRWork, Progress {
    using QRWork::size, QRWork::total;
    const QRJob& job;
    const QRRule& rule;
    const double* columns;

    __device__ QRSolver(QRWork work, const Progress& saved, const QRJob& job, const QRRule& rule)
        : QRWork(work), Progress(saved), job(job), rule(rule) {
        size = saved.size, total = saved.total;
    }

    __device__ Progress progress() {
        Progress::size = size, Progress::total = total;
        return *this;
    }

    __device__ double height_of(int j) { return length_of(&at(size, j), m - size, pitch); }

    // Swaps the row with generator j's largest entry into the first place.
    __device__ void pivot(int j, int first, int last) {
        Best largest{0, -1};
        FOR_THREADS(i, last - first) largest.offer(fabs(at(first + i, j)), i);
        int row = first + team_best(largest).index;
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
    __device__ void begin_reflection() {
        int j = members[in_triangle], first = in_triangle, last = by_pairs ? first + 2 : m;
        pivot(j, first, last);
        double top = at(first, j), height = -copysign(length_of(&at(first, j), last - first, pitch), top);
        pass = {REFLECT, j, first, last, top - height, height};
    }

    __device__ void end_reflection() {
        FOR_THREADS(i, pass.last - pass.first) at(pass.first + i, pass.column) = i ? 0 : pass.height;
        ++in_triangle;
        team_sync();
    }

    __device__ void enter(int j) {
        team_sync();
        if (team_rank() == 0) members[size] = j;
        ++size, by_pairs = false;
        team_sync();
    }

    // Puts in `solution` the combination of the face's generators that is nearest to column j.
    __device__ void express(int j) {
        FOR_THREADS(k, size) scratch()[k] = at(k, j);
        team_sync();
        back_substitute(&at(0, 0), pitch, scratch());
    }

    __device__ double terms_outside(int j) {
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

    __device__ void begin_loading() {
        if (has_total()) {
            Best shortest{0, -1};
            FOR_THREADS(k, size) shortest.offer(summand(members[k]), k);
            int position = team_best(shortest).index;
            team_sync();
            if (team_rank() == 0) {
                index_t first = members[0];
                members[0] = members[position];
                members[position] = first;
            }
        }
        FOR_THREADS(i, m - has_total()) origin()[has_total() + i] = i;
        pass.kind = LOAD, in_triangle = has_total(), must_load = by_pairs = false;
    }

    // Fills `tilt`, and then the rest. `magnitude` becomes one plus the length of the held coefficients.
    __device__ void hold() {
        FOR_THREADS(j, n) scratch()[j] = x[j];
        team_sync();
        FOR_THREADS(k, size) {
            scratch()[members[k]] = 0;
            tilt()[k] = linear(members[k]);
        }
        team_sync();
        ROLLED for (int k = 0; slopes && k < size; ++k) {
            double value = tilt()[k] / at(k, members[k]);
            team_sync();
            FOR_THREADS(i, size - k) tilt()[k + i] = i ? tilt()[k + i] - value * at(k, members[k + i]) : value;
            team_sync();
        }
        bool any_held = false;
        FOR_THREADS(j, n) any_held |= scratch()[j] != 0;
        magnitude = 1 + length_of(scratch(), n), phase = MOVE;
        if (team_any(any_held)) pass.kind = FIND_REST;
        else FOR_THREADS(i, m) set_rest(i, 0);
    }

    // The foot of generator j must be in `solution`.
    __device__ bool is_independent(int j, double height, double spread) {
        if (height > rule.height_noise * spread) return true;
        if (height <= rule.least_height_noise * spread) return false;
        Best nearest{-fabs(pull()[j]) / (height * height), n};  // the reach, negated
        FOR_THREADS(k, size) {
            int member = members[k];
            double fall = pull()[j] > 0 ? solution[k] : -solution[k];
            if (fall != 0) nearest.offer(((fall > 0 ? lower(member) : upper(member)) - x[member]) / fall, k);
        }
        double reach = -team_max(nearest);
        bool stays_short = reach * spread <= rule.most_growth * (1 + length_of(x, n));
        return stays_short && height > rule.height_noise * terms_outside(j);
    }

    __device__ double linear_noise(double spread) {
        double terms = 0;
        FOR_THREADS(k, size) terms += fabs(solution[k] * linear(members[k]));
        return LINEAR_NOISE * (rule.gain_noise * length_of(tilt(), size) * spread + EPS * team_sum(terms));
    }

    // Returns the position that stopped it; that of j is `size`.
    __device__ int slide(int j) {
        double move = copysign(FAR * (1 + length_of(x, n)), pull()[j]);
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

    __device__ void begin_with(int j) {
        team_sync();
        size = j >= 0;
        if (team_rank() == 0) members[0] = j;
        team_sync();
    }

    __device__ bool may_lead() {
        Best greatest{0, 0};
        FOR_THREADS(k, size) greatest.offer(summand(members[k]), 0);
        return team_max(greatest) <= PIVOT_GROWTH * summand(members[0]);
    }

    __device__ void leave(int position) {
        remove(position);
        in_triangle = position, by_pairs = true;
        if (!has_total() || position) return;
        if (size && may_lead()) {
            double ratio = at(1, members[0]) / at(0, members[0]);
            team_sync();
            FOR_THREADS(j, n + 1) at(1, j) = j == members[0] ? 0 : at(1, j) - ratio * at(0, j);
            in_triangle = 1;
            return;
        }
        if (!size) begin_with(first_to_fill(pull()));
        must_load = size;
    }

    __device__ void take_point() {
        Best shortest{0, -1};
        FOR_THREADS(j, n) {
            solution[j] = x[j];
            x[j] = held_value(j, x[j]);
            pull()[j] = barred()[j] = 0;
            if (is_warm(j, solution[j])) shortest.offer(summand(j), j);
        }
        team_sync();
        leader = has_total() ? team_best(shortest).index : -1;
        if (has_total() && leader < 0) leader = first_to_fill(pull());
        begin_with(leader);
        must_load = size || !has_total(), phase = must_load ? ENTER_START : HOLD;
        slopes = has_slope(), turned_back = false, next_warm = 0, entered = -1, steps = 0, marked = -1, slack = 1;
    }

    // Takes the next generator of the start, which `solution` holds.
    __device__ void enter_start() {
        ROLLED while (next_warm < n && !is_warm(next_warm, solution[next_warm])) ++next_warm;
        int j = next_warm++;
        if (j == n) {
            phase = HOLD;
        } else if (j == leader || height_of(j) > job.min_warm_height) {
            if (j != leader) enter(j);
            if (team_rank() == 0) x[j] = solution[j];
        }
    }

    __device__ double fingerprint() {
        constexpr double PI = 3.141592653589793;
        FOR_THREADS(j, n) scratch()[j] = x[j] >= upper(j) ? 2 : 0;
        team_sync();
        FOR_THREADS(k, size) scratch()[members[k]] = 1;
        team_sync();
        double sum = 0;
        FOR_THREADS(j, n) sum += sqrt(j + PI) * scratch()[j];
        return team_sum(sum);
    }

    // Moves towards the solution on the face. Sets the position of a generator that must leave.
    __device__ Verdict move(int& leaving) {
        leaving = first_to_block();
        if (entered >= 0) {
            turned_back = leaving >= 0 && members[leaving] == entered && x[entered] == was;
            FOR_THREADS(j, n) barred()[j] = turned_back && (barred()[j] || j == entered);
        }
        entered = -1, phase = leaving < 0 ? CHOOSE : HOLD;
        if (leaving >= 0) return GOING;
        double face_now = fingerprint();
        if (face_now == marked && !turned_back && slack * rule.gain_noise < rule.height_noise) slack *= SLACK_GROWTH;
        if (steps % (n + SHORTEST_WATCH) == 0) marked = face_now;
        double above = height_of(n + 1), within = length_of(tilt(), size);
        distance = sqrt(above * above + within * within);
        if (distance <= rule.distance_noise * magnitude && !slopes) return SOLVED;
        pass.kind = FIND_PULL;
        return GOING;
    }

    // Returns -1 if what is left is rounding, by the judge's qr_rule.
    __device__ int strongest() {
        FOR_THREADS(k, size) pull()[members[k]] = 0;
        team_sync();
        Best best{0, -1};
        FOR_THREADS(j, n)
            if (feasible_pull(j, pull()[j]) > slack * rule.pull_noise * distance)
                best.offer(fabs(pull()[j]) * job.priority[j], j);
        return team_best(best).index;
    }

    // Enters generator j, slides along it, or passes it over. If it gains anything, its foot must be in `solution`.
    __device__ Verdict try_generator(int j, double height, double gain, int& leaving) {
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
            return GOING;
        }
        if (steps >= job.max_steps) return FAILED;
        ++steps, phase = HOLD;
        if (!may_enter) return (leaving = slide(j)) < 0 ? FAILED : GOING;
        entered = j, was = x[j];
        enter(j);
        must_load = has_total() && !may_lead();
        return GOING;
    }

    // Both phases start by expressing a column, which is written once so that it is compiled once.
    __device__ Verdict move_or_choose() {
        int j = phase == MOVE ? n + 1 : strongest(), leaving = -1;
        if (j < 0) return SOLVED;
        double height = 0, gain = 1;
        if (phase == CHOOSE)
            height = height_of(j), gain = fabs(pull()[j]) - slack * rule.gain_noise * magnitude * height;
        if (gain > 0) express(j);
        Verdict verdict = phase == MOVE ? move(leaving) : try_generator(j, height, gain, leaving);
        if (leaving >= 0 && leaving < size) leave(leaving);
        return verdict;
    }

    // Does one piece of work, which may end by asking for a pass. A barrier must follow.
    __device__ Verdict advance() {
        if (pass.kind == REFLECT) end_reflection();
        pass.kind = NO_PASS;
        if (phase == TAKE_POINT) take_point();
        else if (must_load) begin_loading();
        else if (in_triangle < size) begin_reflection();
        else if (phase == ENTER_START) enter_start();
        else if (phase != HOLD) return move_or_choose();
        else if (size || !has_total()) hold();
        else return SOLVED;
        return GOING;
    }
};

__device__ inline void take_pass(QRWork& work, Share share, const Progress& progress, const double* columns,
                                 const double* z) {
    if (progress.pass.kind == LOAD) load(work, share, columns, z);
    if (progress.pass.kind == REFLECT) reflect(work, share, progress.pass);
    if (progress.pass.kind == FIND_REST) find_rest(work, share);
    if (progress.pass.kind == FIND_PULL) find_pull(work, share, progress.slopes);
}

// A reflection of two rows is no more than a block's worth.
__device__ inline bool is_worth_sharing(const Pass& pass) {
    return pass.kind != NO_PASS && !(pass.kind == REFLECT && pass.last - pass.first <= 2);
}

// Each block does up to `pieces` of work. If it `shares` its passes, it stops at one, and `qr_pass` must come next.
KERNEL qr_active_set(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace, QRRule rule,
                     Coefficients answers, index_t points, Saved<Progress>* saved, bool* is_busy, index_t pieces,
                     int shares) {
    QRSolver s(QRWork(workspace, blockIdx.x, terms, rows, n), saved[blockIdx.x].progress, job, rule);
    index_t p = blockIdx.x + (index_t)s.points_done * gridDim.x;
    ROLLED for (int left = pieces; left > 0 && p < points; --left) {
        s.x = answers.x + p * n, s.columns = job.columns.of(p);
        if (s.phase == TAKE_POINT) s.load_limits(terms, p, nullptr);
        Verdict verdict = s.advance();
        team_sync();
        if (verdict != GOING) {
            if (team_rank() == 0) answers.finished[p] = verdict == SOLVED, answers.pivots[p] = s.steps;
            s.phase = TAKE_POINT, ++s.points_done, p += gridDim.x;
        }
        if (shares && is_worth_sharing(s.pass)) break;
        take_pass(s, Share{0, 1, (int)blockDim.x}, s, s.columns, z + p * rows);
        team_sync();
    }
    team_sync();
    if (team_rank() == 0) saved[blockIdx.x].progress = s.progress(), is_busy[blockIdx.x] = p < points;
}

// The passes that `qr_active_set` has stopped at. Each of its blocks has `helpers` here.
KERNEL qr_pass(QRJob job, PointTerms terms, const double* z, int rows, int n, double* workspace,
               const Saved<Progress>* saved, int helpers) {
    int team = blockIdx.x / helpers;
    const Progress& progress = saved[team].progress;
    if (!is_worth_sharing(progress.pass)) return;
    QRWork work(workspace, team, terms, rows, n);
    work.size = progress.size, work.total = progress.total;
    index_t p = team + (index_t)progress.points_done * (gridDim.x / helpers);
    Share share{(int)blockIdx.x % helpers, helpers, HELPER_COLUMNS};
    take_pass(work, share, progress, job.columns.of(p), z + p * rows);
}
