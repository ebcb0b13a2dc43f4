// Lawson and Hanson's method on A itself, a thread block for each point and a thread for each generator.
// gpuproj/backends/cpu/qr_active_set.py is its twin and explains the method.
#define RESIDENT_BLOCKS 1  // with two it would spill registers
#include "face.cuh"

constexpr double PIVOT_GROWTH = 4, LINEAR_NOISE = 2, FAR = 1e15, SLACK_GROWTH = 4;
constexpr int SHORTEST_WATCH = 20;

// The records of gpuproj/backends/state.py.
struct QRJob {
    PerPoint columns;
    const double* priority;
    index_t max_steps;
    double min_warm_height;
};

struct QRRule {
    double distance_noise;
    double pull_noise;
    double gain_noise;
    double height_noise;
    double least_height_noise;
    double most_growth;
};

struct QRSolver : Face<true> {
    QRRule rule;
    const double *columns, *z;
    double* work;  // m rows of the generators, then z, and then `rest`
    double *pull, *scratch, *tilt, *barred;
    index_t* origin;  // for each row of `work`, its place before the pivoting
    index_t m, pitch;  // m counts the row of the sum

    __device__ double& at(index_t i, index_t j) { return work[i * pitch + j]; }

    __device__ double height_of(index_t j) { return length_of(&at(size, j), m - size, pitch); }

    // Swaps the row with generator j's largest entry into the first place.
    __device__ void pivot(index_t j, index_t first, index_t last) {
        Best largest{0, -1};
        FOR_THREADS(i, last - first) largest.offer(fabs(at(first + i, j)), i);
        index_t row = first + team_best(largest).index;
        team_sync();
        FOR_THREADS(other, n + 1) {
            double top = at(first, other);
            at(first, other) = at(row, other);
            at(row, other) = top;
        }
        if (team_rank() == 0) {
            index_t top = origin[first];
            origin[first] = origin[row];
            origin[row] = top;
        }
        team_sync();
    }

    // Zeroes rows first + 1 to last - 1 of generator j. Those already in the triangle are zero there, and stay so.
    __device__ void reflect(index_t j, index_t first, index_t last) {
        pivot(j, first, last);
        double top = at(first, j), height = -copysign(length_of(&at(first, j), last - first, pitch), top);
        top -= height;
        FOR_THREADS(other, n + 1) {
            if (other == j) continue;
            double weight = top * at(first, other);
            for (index_t i = first + 1; i < last; ++i) weight += at(i, j) * at(i, other);
            if (weight == 0) continue;
            weight /= height * top;
            at(first, other) += weight * top;
            for (index_t i = first + 1; i < last; ++i) at(i, other) += weight * at(i, j);
        }
        team_sync();
        FOR_THREADS(i, last - first) at(first + i, j) = i ? 0 : height;
        team_sync();
    }

    __device__ void enter(int j) {
        if (team_rank() == 0) members[size] = j;
        reflect(j, size, m);
        ++size;
    }

    // Puts in `solution` the combination of the face's generators that is nearest to column j.
    __device__ void express(index_t j) {
        FOR_THREADS(k, size) scratch[k] = at(k, j);
        team_sync();
        back_substitute(work, pitch, scratch);
    }

    __device__ double terms_outside(int j) {
        double total = 0;
        FOR_THREADS(i, m - size) {
            for (int k = 0; k <= size; ++k) {
                const double* generator = columns + (k < size ? members[k] : j) * (m - has_total());
                double term = (k < size ? solution[k] : 1.0) * generator[origin[size + i]];
                total += term * term;
            }
        }
        return sqrt(team_sum(total));
    }

    __device__ void factor() {
        int lead = has_total(), count = size;
        index_t rows = m - lead;
        if (lead) {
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
        team_sync();
        FOR_THREADS(i, rows) origin[lead + i] = i;
        FOR_THREADS(j, n + 1) {
            const double* source = j < n ? columns + j * rows : z;
            for (index_t i = 0; i < rows; ++i) at(lead + i, j) = source[i];
            if (!lead) continue;
            index_t first = members[0];
            at(0, j) = j < n ? summand(j) : total;
            double ratio = at(0, j) / summand(first);
            for (index_t i = 0; i < rows; ++i) at(1 + i, j) = j == first ? 0 : source[i] - ratio * columns[first * rows + i];
        }
        team_sync();
        for (int k = lead; k < count; ++k) reflect(members[k], k, m);
    }

    // Fills `rest`, `tilt` and `solution`. Returns one plus the length of the held coefficients.
    __device__ double solve_on_face(bool slopes) {
        FOR_THREADS(j, n) scratch[j] = x[j];
        team_sync();
        FOR_THREADS(k, size) {
            scratch[members[k]] = 0;
            tilt[k] = linear(members[k]);
        }
        team_sync();
        for (int k = 0; slopes && k < size; ++k) {
            double value = tilt[k] / at(k, members[k]);
            team_sync();
            FOR_THREADS(i, size - k) tilt[k + i] = i ? tilt[k + i] - value * at(k, members[k + i]) : value;
            team_sync();
        }
        FOR_THREADS(i, m) {
            double value = at(i, n);
            for (int j = 0; j < n; ++j)
                if (scratch[j] != 0) value -= scratch[j] * at(i, j);
            at(i, n + 1) = i < size ? value - tilt[i] : value;
        }
        double held = length_of(scratch, n);
        team_sync();
        express(n + 1);
        return 1 + held;
    }

    // The foot of generator j must be in `solution`.
    __device__ bool is_independent(int j, double height, double spread) {
        if (height > rule.height_noise * spread) return true;
        if (height <= rule.least_height_noise * spread) return false;
        Best nearest{-fabs(pull[j]) / (height * height), n};  // the reach, negated
        FOR_THREADS(k, size) {
            int member = members[k];
            double fall = pull[j] > 0 ? solution[k] : -solution[k];
            if (fall != 0) nearest.offer(((fall > 0 ? lower(member) : upper(member)) - x[member]) / fall, k);
        }
        double reach = -team_max(nearest);
        bool stays_short = reach * spread <= rule.most_growth * (1 + length_of(x, n));
        return stays_short && height > rule.height_noise * terms_outside(j);
    }

    __device__ double linear_noise(double spread) {
        double terms = 0;
        FOR_THREADS(k, size) terms += fabs(solution[k] * linear(members[k]));
        return LINEAR_NOISE * (rule.gain_noise * length_of(tilt, size) * spread + EPS * team_sum(terms));
    }

    // Returns -1 if what is left is rounding, by the judge's qr_rule.
    __device__ int best_to_move(const QRJob& job, bool slopes, double magnitude, double slack, bool& may_enter) {
        double above = height_of(n + 1), within = length_of(tilt, size), distance = sqrt(above * above + within * within);
        if (distance <= rule.distance_noise * magnitude && !slopes) return -1;
        FOR_THREADS(j, n) {
            double total = 0;
            for (index_t i = size; i < m; ++i) total += at(i, j) * at(i, n + 1);
            for (int k = 0; slopes && k < size; ++k) total += at(k, j) * tilt[k];
            pull[j] = barred[j] ? 0 : total - linear(j);
        }
        team_sync();
        FOR_THREADS(k, size) pull[members[k]] = 0;
        while (true) {
            team_sync();
            Best best{0, -1};
            FOR_THREADS(j, n)
                if (feasible_pull(j, pull[j]) > slack * rule.pull_noise * distance)
                    best.offer(fabs(pull[j]) * job.priority[j], j);
            int j = team_best(best).index;
            if (j < 0) return -1;
            double height = height_of(j), gain = fabs(pull[j]) - slack * rule.gain_noise * magnitude * height;
            if (gain > 0) {
                express(j);
                double foot = length_of(solution, size), spread = sqrt(1 + foot * foot);
                if (!slopes || gain > slack * linear_noise(spread)) {
                    may_enter = is_independent(j, height, spread);
                    if (may_enter || (slopes && gain > rule.height_noise * distance)) return j;
                }
            }
            team_sync();
            if (team_rank() == 0) pull[j] = 0;
        }
    }

    // Returns the position that stopped it; that of j is `size`.
    __device__ int slide(int j) {
        double move = copysign(FAR * (1 + length_of(x, n)), pull[j]);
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
        if (has_total() && !position) {
            if (!(size && may_lead())) {
                if (!size) begin_with(first_to_fill(pull));
                if (size) factor();
                return;
            }
            double ratio = at(1, members[0]) / at(0, members[0]);
            team_sync();
            FOR_THREADS(j, n + 1) at(1, j) = j == members[0] ? 0 : at(1, j) - ratio * at(0, j);
            team_sync();
            position = 1;
        }
        for (int k = position; k < size; ++k) reflect(members[k], k, k + 2);
    }

    __device__ void start(const QRJob& job) {
        Best shortest{0, -1};
        FOR_THREADS(j, n) {
            solution[j] = x[j];
            x[j] = held_value(j, x[j]);
            pull[j] = barred[j] = 0;
            if (is_warm(j, solution[j])) shortest.offer(summand(j), j);
        }
        team_sync();
        int first = has_total() ? team_best(shortest).index : -1;
        if (has_total() && first < 0) first = first_to_fill(pull);
        begin_with(first);
        if (has_total() && !size) return;
        factor();
        for (int j = 0; j < n; ++j) {
            if (!is_warm(j, solution[j]) || (j != first && !(height_of(j) > job.min_warm_height))) continue;
            team_sync();
            if (j != first) enter(j);
            if (team_rank() == 0) x[j] = solution[j];
        }
        team_sync();
    }

    __device__ double fingerprint() {
        constexpr double PI = 3.141592653589793;
        FOR_THREADS(j, n) scratch[j] = x[j] >= upper(j) ? 2 : 0;
        team_sync();
        FOR_THREADS(k, size) scratch[members[k]] = 1;
        team_sync();
        double total = 0;
        FOR_THREADS(j, n) total += sqrt(j + PI) * scratch[j];
        return team_sum(total);
    }

    __device__ bool solve(const QRJob& job, index_t& steps) {
        bool slopes = has_slope();
        int entered = -1;
        double was = 0, marked = -1, slack = 1;
        bool turned_back = false;
        start(job);
        while (size || !has_total()) {
            double magnitude = solve_on_face(slopes);
            int position = first_to_block();
            if (entered >= 0) {
                turned_back = position >= 0 && members[position] == entered && x[entered] == was;
                FOR_THREADS(j, n) barred[j] = turned_back && (barred[j] || j == entered);
            }
            entered = -1;
            if (position < 0) {
                double face_now = fingerprint();
                if (face_now == marked && !turned_back && slack * rule.gain_noise < rule.height_noise) slack *= SLACK_GROWTH;
                if (steps % (n + SHORTEST_WATCH) == 0) marked = face_now;
                bool may_enter;
                int j = best_to_move(job, slopes, magnitude, slack, may_enter);
                if (j < 0 || steps >= job.max_steps) return j < 0;
                ++steps;
                if (may_enter) {
                    entered = j, was = x[j];
                    team_sync();
                    enter(j);
                    if (has_total() && !may_lead()) factor();
                } else if ((position = slide(j)) < 0) {
                    return false;
                }
            }
            if (position >= 0 && position < size) leave(position);
        }
        return true;
    }
};

// With m counting the row of a sum, a block needs (m + 10) (n + 2) + m doubles of `workspace`.
KERNEL qr_active_set(QRJob job, QRRule rule, PointTerms terms, const double* z, Coefficients answers, index_t points,
                     index_t rows, int n, double* workspace) {
    QRSolver s;
    s.rule = rule, s.m = rows + (terms.total.data != nullptr), s.n = n, s.pitch = n + 2;
    s.solution = workspace + blockIdx.x * ((s.m + 10) * s.pitch + s.m);
    s.pull = s.solution + s.pitch, s.scratch = s.pull + s.pitch, s.tilt = s.scratch + s.pitch;
    s.barred = s.tilt + s.pitch, s.members = (index_t*)(s.barred + s.pitch), s.limits = s.barred + 2 * s.pitch;
    s.work = s.limits + s.LIMIT_VECTORS * s.pitch, s.origin = (index_t*)(s.work + s.m * s.pitch);

    for (index_t p = blockIdx.x; p < points; p += gridDim.x) {
        s.x = answers.x + p * n, s.z = z + p * rows, s.columns = job.columns.of(p);
        s.load_limits(terms, p, nullptr);
        index_t steps = 0;
        bool done = s.solve(job, steps);
        if (team_rank() == 0) {
            answers.finished[p] = done;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
}
