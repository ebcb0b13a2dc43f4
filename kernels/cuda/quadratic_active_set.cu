// Solves a QP for each point, a team for each point.
#define INNER_LOOP ROLLED
#include "../solvers/quadratic.h"
#include "teams.cuh"

struct Place {
    QuadraticProgress progress;
    bool has_begun;
};

// A team needs the `doubles` that `lay_out` takes. If they are in `spill`, it can stop after some `pieces` of work.
KERNEL quadratic_active_set(QuadraticJob job, PointTerms terms, Coefficients answers, Saved<Place>* saved,
                            bool* is_busy, index_t pieces, index_t points, index_t, int n, index_t doubles,
                            double* spill) {
    TEAM_STORE(doubles, spill);
    Quadratic solver;
    QuadraticProgress& progress = solver;
    bool has_begun = saved && saved[blockIdx.x].progress.has_begun;
    int points_done = saved ? saved[blockIdx.x].points_done : 0, points_seen = 0, left = (int)pieces;
    solver.lay_out(store, n, n);
    solver.sum_is_fixed = terms.total.data;
    if (has_begun) {
        progress = saved[blockIdx.x].progress.progress;
        solver.size = saved[blockIdx.x].size;
        solver.total = saved[blockIdx.x].total;
    }
    FOR_POINTS(p, points) {
        if (points_seen++ < points_done) continue;
        solver.take_matrix(job, terms, p);
        Verdict verdict = has_begun ? Verdict::GOING : solver.begin(job, terms, answers.x + p * n, p);
        ROLLED for (; verdict == Verdict::GOING && left > 0; left -= saved != nullptr) verdict = solver.advance(job);
        has_begun = verdict == Verdict::GOING;
        if (has_begun) break;
        solver.report(terms, answers, p, verdict);
        ++points_done;
    }
    team_sync();
    if (saved && team_rank() == 0) {
        saved[blockIdx.x] = {{progress, has_begun}, solver.total, solver.size, points_done};
        is_busy[blockIdx.x] = has_begun;
    }
}
