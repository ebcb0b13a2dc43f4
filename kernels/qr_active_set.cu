// Lawson and Hanson's method on A itself, a thread block for each point and a thread for each generator.
// gpuproj/backends/cpu/qr_active_set.py is its twin and explains the method.
#include "face.cuh"

// The records of gpuproj/backends/state.py.
struct QRJob {
    const double* columns;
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

struct QRAnswers {
    double* x;
    bool* finished;
    index_t* pivots;
};

struct QRSolver : Face {
    double* work;  // m rows of the generators and then z
    double *pull, *scratch;
    index_t* origin;  // for each row of `work`, its place before the pivoting
    index_t m, pitch;

    __device__ double& at(index_t i, index_t j) { return work[i * pitch + j]; }

    __device__ double height_of(index_t j) { return length_of(&at(size, j), m - size, pitch); }

    // Swaps the row with generator j's largest entry into the first place.
    __device__ void pivot(index_t j, index_t first, index_t last) {
        Best largest{0, -1};
        FOR_THREADS(i, last - first) largest.offer(fabs(at(first + i, j)), i);
        index_t row = first + team_best(largest).index;
        team_sync();
        FOR_THREADS(other, pitch) {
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
        FOR_THREADS(other, pitch) {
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

    __device__ double terms_outside(const double* columns, int j) {
        double total = 0;
        FOR_THREADS(i, m - size) {
            for (int k = 0; k <= size; ++k) {
                const double* generator = columns + (k < size ? members[k] : j) * m;
                double term = (k < size ? solution[k] : 1.0) * generator[origin[size + i]];
                total += term * term;
            }
        }
        return sqrt(team_sum(total));
    }

    __device__ bool may_enter(const QRJob& job, const QRRule& rule, int j) {
        double height = height_of(j);
        if (pull[j] <= rule.gain_noise * height) return false;
        express(j);
        double foot = length_of(solution, size), spread = sqrt(1 + foot * foot);
        if (height > rule.height_noise * spread) return true;
        if (height <= rule.least_height_noise * spread) return false;
        Best nearest{-pull[j] / (height * height), n};  // the reach, negated
        FOR_THREADS(k, size) if (solution[k] > 0) nearest.offer(-x[members[k]] / solution[k], k);
        double reach = -team_best(nearest).value;
        bool stays_short = reach * spread <= rule.most_growth * (1 + length_of(x, n));
        return stays_short && height > rule.height_noise * terms_outside(job.columns, j);
    }

    // Returns -1 if what is left is rounding, by the judge's qr_rule.
    __device__ int best_to_enter(const QRJob& job, const QRRule& rule) {
        double distance = height_of(n);
        if (distance <= rule.distance_noise) return -1;
        FOR_THREADS(j, n) {
            double total = 0;
            for (index_t i = size; i < m; ++i) total += at(i, j) * at(i, n);
            pull[j] = total;
        }
        while (true) {
            team_sync();
            Best best{0, -1};
            FOR_THREADS(j, n) if (pull[j] > rule.pull_noise * distance) best.offer(pull[j] * job.priority[j], j);
            int j = team_best(best).index;
            if (j < 0) return -1;
            if (may_enter(job, rule, j)) return j;
            team_sync();
            if (team_rank() == 0) pull[j] = 0;
        }
    }

    __device__ bool solve(const QRJob& job, const QRRule& rule, index_t& steps) {
        size = 0;
        for (int j = 0; j < n; ++j) {
            bool wanted = x[j] > 0 && height_of(j) > job.min_warm_height;
            team_sync();
            if (wanted) enter(j);
            else if (team_rank() == 0) x[j] = 0;
        }
        while (true) {
            express(n);
            int position = first_to_block();
            if (position >= 0) {
                remove(position);
                for (int k = position; k < size; ++k) reflect(members[k], k, k + 2);
                continue;
            }
            int j = best_to_enter(job, rule);
            if (j < 0 || steps >= job.max_steps) return j < 0;
            enter(j);
            ++steps;
        }
    }
};

// A block needs (m + 4) (n + 1) + m doubles of `workspace`.
KERNEL qr_active_set(QRJob job, QRRule rule, const double* z, QRAnswers answers, index_t points, index_t m, int n,
                     double* workspace) {
    QRSolver s;
    s.m = m, s.n = n, s.pitch = n + 1;
    s.solution = workspace + blockIdx.x * ((m + 4) * s.pitch + m);
    s.pull = s.solution + s.pitch, s.scratch = s.pull + s.pitch;
    s.members = (index_t*)(s.scratch + s.pitch), s.work = s.scratch + 2 * s.pitch;
    s.origin = (index_t*)(s.work + m * s.pitch);

    for (index_t p = blockIdx.x; p < points; p += gridDim.x) {
        s.x = answers.x + p * n;
        FOR_THREADS(i, m) s.origin[i] = i;
        FOR_THREADS(j, s.pitch) {
            for (index_t i = 0; i < m; ++i) s.at(i, j) = j < n ? job.columns[j * m + i] : z[p * m + i];
        }
        team_sync();
        index_t steps = 0;
        bool done = s.solve(job, rule, steps);
        if (team_rank() == 0) {
            answers.finished[p] = done;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
}
