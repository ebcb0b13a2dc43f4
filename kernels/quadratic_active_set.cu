// Solves a QP for each point, a team for each point.
// gpuproj/backends/cpu/quadratic_active_set.py is its twin and explains the method.
#define INNER_LOOP ROLLED
#include "pivoting.cuh"

constexpr int ROUNDS = 8;
constexpr double COLD_NOISE = 1000, ENTRY_MARGIN = 4;
constexpr double LEAST_RESIDUAL = 2 * EPS, WORTH_A_ROUND = 0.75, MAX_LENGTH = 1e100;

// The record of gpuproj/backends/state.py.
struct QuadraticJob {
    PerPoint gram;
    PerPoint scale;
    PerPoint floor;
    PerPoint norm;
    PerPoint noise;
    index_t max_steps;
    index_t warm;
};

// All that a block keeps between two launches, beside its workspace.
struct Progress {
    index_t steps;
    bool has_begun;
    int point, size, next_warm, round;
    double total, forced, before;
};

struct QuadraticSolver : Pivoting<true>, Progress {
    using Pivoting<true>::size, Pivoting<true>::total;
    const double* gram;
    double floor, norm, noise;

    __device__ const double* gram_row(int j) { return gram + (index_t)j * n; }

    // Recomputes `pull`, without `lifted` of the floor.
    // Returns the KKT residual, and the length of the linear term where it counts.
    __device__ double measure(double lifted, double& slopes) {
        FOR_THREADS(i, n) {
            double value = lifted * x[i];
            ROLLED for (int j = 0; j < n; ++j)
                if (x[j] != 0) value -= x[j] * gram_row(j)[i];
            pull[i] = value;
        }
        team_sync();
        double residual = kkt_residual(), squares = 0;
        FOR_THREADS(j, n) squares += feasible_pull(j, pull[j]) >= 0 ? linear(j) * linear(j) : 0.0;
        slopes = sqrt(team_sum(squares));
        return residual;
    }

    __device__ Verdict begin(const QuadraticJob& job) {
        bool unforced;
        forced = starting_size(unforced), steps = round = 0, before = infinity(), next_warm = job.warm ? 0 : n;
        if (!in_range(forced, MAX_LENGTH)) {
            if (unforced) FOR_THREADS(j, n) x[j] = 0;
            return unforced ? SOLVED : FAILED;
        }
        double slopes;
        FOR_THREADS(j, n) room[j] = gram_row(j)[j];
        hold_all();
        measure(floor, slopes);
        return GOING;
    }

    __device__ int rounds_from_zero() { return floor > LEAST_RESIDUAL * norm ? 2 : 1; }

    __device__ Verdict end_round(const QuadraticJob& job) {
        bool feasible = restore_sum();
        bool is_judged = round >= rounds_from_zero() - 1 || steps >= job.max_steps;
        double slopes, change, residual = measure(is_judged ? floor : 0, slopes);
        double terms = norm * length_of(x, n) + slopes;
        bool certified = is_judged && feasible && residual <= noise / 2 * terms;
        bool gains_more = residual > LEAST_RESIDUAL * terms && residual < WORTH_A_ROUND * before;
        bool is_last = steps >= job.max_steps || ++round == ROUNDS;
        if ((certified && !gains_more) || is_last) return certified ? SOLVED : FAILED;
        before = is_judged ? residual : before;
        refine(change);
        return GOING;
    }

    // Does one piece of work, which reads G or its factor no more than a few times.
    __device__ Verdict advance(const QuadraticJob& job) {
        if (next_warm < n) {
            enter_if_warm(next_warm++, COLD_NOISE * floor, [&](int j) { return gram_row(j); });
            team_sync();
            return GOING;
        }
        if (is_blocked()) {
            steps = min(steps + 1, job.max_steps);
            return GOING;
        }
        FOR_THREADS(j, n) if (pull[j] != 0) room[j] = fmax(room[j], floor);
        team_sync();
        double so_far = length_of(x, n);
        double cold = round < rounds_from_zero() ? COLD_NOISE * fmin(so_far, forced / norm) : 0;
        Entry least{0, noise * norm * fmax(so_far / (ENTRY_MARGIN * sqrt((double)n)), cold), 0};
        int j = steps < job.max_steps ? next_to_enter(least) : -1;
        if (j < 0) return end_round(job);
        enter(j, gram_row(j));
        ++steps;
        return GOING;
    }
};

// A team needs the `doubles` that `lay_out` takes. If they are in `spill`, it can stop after some `pieces` of work.
KERNEL quadratic_active_set(QuadraticJob job, PointTerms terms, Coefficients answers, Saved<Progress>* saved,
                            bool* is_busy, index_t pieces, index_t points, index_t, int n, index_t doubles,
                            double* spill) {
    TEAM_STORE(doubles, spill);
    QuadraticSolver s;
    Progress& progress = s;
    progress = saved ? saved[blockIdx.x].progress : Progress{};
    s.lay_out(store, n, n);
    s.size = progress.size, s.total = progress.total, s.sum_is_fixed = terms.total.data;

    Verdict verdict = SOLVED;
    int left = pieces;
    FOR_POINTS(p, points) {
        if (p < s.point) continue;
        const double* scale = job.scale.of(p);
        s.gram = job.gram.of(p), s.floor = *job.floor.of(p), s.norm = *job.norm.of(p), s.noise = *job.noise.of(p);
        verdict = GOING;
        if (!s.has_begun) {
            FOR_THREADS(j, n) s.x[j] = job.warm ? answers.x[p * n + j] / scale[j] : 0.0;
            s.load_limits(terms, p, scale);
            verdict = s.begin(job), s.has_begun = true;
        }
        ROLLED for (; verdict == GOING && left > 0; left -= saved != nullptr) verdict = s.advance(job);
        if (verdict == GOING) break;
        team_sync();
        s.store_coefficients(terms, p, scale, answers.x + p * n);
        if (team_rank() == 0) answers.finished[p] = verdict == SOLVED, answers.pivots[p] = s.steps;
        s.point = p + 1, s.has_begun = false;
        team_sync();
    }
    team_sync();
    progress.size = s.size, progress.total = s.total;
    if (saved && team_rank() == 0) saved[blockIdx.x].progress = progress, is_busy[blockIdx.x] = verdict == GOING;
}
