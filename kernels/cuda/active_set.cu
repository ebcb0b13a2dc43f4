// Projects each point onto one cone, a team for each point.
#include "generators.cuh"
#include "teams.cuh"

// A team needs the `doubles` that `lay_out` takes, and m more if the answers have no image.
KERNEL active_set(PointJob job, FitRule rule, const double* z, PointAnswers answers, index_t points, index_t m, int n,
                  index_t doubles, double* spill) {
    TEAM_STORE(doubles, spill);
    LeastSquares<false, Generators<StoredEntries>> solver(job, rule, {{job.columns, m}, nullptr, n, (int)m, nullptr},
                                                          {});
    double* own_image = solver.lay_out(store, n, fewer(m, job.most_members));
    FOR_POINTS(p, points) {
        if (answers.certified[p]) continue;
        solver.generators.image = answers.image ? answers.image + p * m : own_image;
        solver.answer({}, z, answers, p);
    }
}
