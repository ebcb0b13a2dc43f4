// Solves a QP for each point, a team for each point.
// gpuproj/backends/cpu/quadratic_active_set.py is its twin and explains the method.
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

struct QuadraticSolver : Pivoting<true> {
    const double* gram;
    double floor, norm, noise;

    __device__ const double* gram_row(int j) { return gram + (index_t)j * n; }

    // Recomputes `pull`, without `lifted` of the floor.
    // Returns the KKT residual, and the length of the linear term where it counts.
    __device__ double measure(double lifted, double& slopes) {
        FOR_THREADS(i, n) {
            double value = lifted * x[i];
            for (int j = 0; j < n; ++j)
                if (x[j] != 0) value -= x[j] * gram_row(j)[i];
            pull[i] = value;
        }
        team_sync();
        double residual = kkt_residual(), squares = 0;
        FOR_THREADS(j, n) squares += feasible_pull(j, pull[j]) >= 0 ? linear(j) * linear(j) : 0.0;
        slopes = sqrt(team_sum(squares));
        return residual;
    }

    __device__ bool solve(const QuadraticJob& job, index_t& steps) {
        bool unforced;
        double forced = starting_size(unforced);
        if (!in_range(forced, MAX_LENGTH)) {
            if (unforced) FOR_THREADS(j, n) x[j] = 0;
            return unforced;
        }
        double slopes, change, before = infinity();
        bool certified = false;
        FOR_THREADS(j, n) room[j] = gram_row(j)[j];
        hold_all();
        measure(floor, slopes);
        if (job.warm) enter_start(COLD_NOISE * floor, [&](int j) { return gram_row(j); });
        int rounds_from_zero = floor > LEAST_RESIDUAL * norm ? 2 : 1;
        for (int round = 0; round < ROUNDS; ++round) {
            while (true) {
                steps = min(steps + settle(), job.max_steps);
                FOR_THREADS(j, n) if (pull[j] != 0) room[j] = fmax(room[j], floor);
                team_sync();
                double so_far = length_of(x, n);
                double cold = round < rounds_from_zero ? COLD_NOISE * fmin(so_far, forced / norm) : 0;
                Entry least{0, noise * norm * fmax(so_far / (ENTRY_MARGIN * sqrt((double)n)), cold), 0};
                int j = steps < job.max_steps ? next_to_enter(least) : -1;
                if (j < 0) break;
                enter(j, gram_row(j));
                ++steps;
            }
            bool feasible = restore_sum();
            bool is_judged = round >= rounds_from_zero - 1 || steps >= job.max_steps;
            double residual = measure(is_judged ? floor : 0, slopes), terms = norm * length_of(x, n) + slopes;
            certified = is_judged && feasible && residual <= noise / 2 * terms;
            bool gains_more = residual > LEAST_RESIDUAL * terms && residual < WORTH_A_ROUND * before;
            if ((certified && !gains_more) || steps >= job.max_steps) break;
            before = is_judged ? residual : before;
            refine(change);
        }
        return certified;
    }
};

// A team needs the `doubles` that `lay_out` takes.
KERNEL quadratic_active_set(QuadraticJob job, PointTerms terms, Coefficients answers, index_t points, index_t, int n,
                            index_t doubles, double* spill) {
    TEAM_STORE(doubles, spill);
    QuadraticSolver s;
    s.lay_out(store, n, n);

    FOR_POINTS(p, points) {
        const double* scale = job.scale.of(p);
        s.gram = job.gram.of(p), s.floor = *job.floor.of(p), s.norm = *job.norm.of(p), s.noise = *job.noise.of(p);
        FOR_THREADS(j, n) s.x[j] = job.warm ? answers.x[p * n + j] / scale[j] : 0.0;
        s.load_limits(terms, p, scale);
        index_t steps = 0;
        bool certified = s.solve(job, steps);
        team_sync();
        s.store_coefficients(terms, p, scale, answers.x + p * n);
        if (team_rank() == 0) {
            answers.finished[p] = certified;
            answers.pivots[p] = steps;
        }
        team_sync();
    }
}
