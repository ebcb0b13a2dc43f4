// Solves least squares for points that have terms, damping or their own A, a team for each point.
#define INNER_LOOP ROLLED
#include "generators.cuh"
#include "teams.cuh"

// A team needs the `doubles` that `lay_out` takes, 2 n more, and m more still if the answers have no image.
KERNEL active_set_with_terms(PointJob job, FitRule rule, PointTerms terms, PointMatrices own, const double* z,
                             PointAnswers answers, index_t points, index_t m, int n, index_t doubles, double* spill) {
    TEAM_STORE(doubles, spill);
    int stored_rows = (int)(job.damping ? m - n : own_rows(own, job.rows, m));
    AnyEntries shared_entries{job.columns, nullptr, nullptr, nullptr, 0, stored_rows, (int)m, n};
    LeastSquares<true, Generators<AnyEntries>> solver(job, rule, {shared_entries, job.damping, n, (int)m, nullptr}, {});
    double *scale = solver.lay_out(store, n, fewer(m + 1, job.most_members)), *diagonal = scale + n,
           *own_image = diagonal + n;
    solver.scale = scale;
    solver.diagonal = diagonal;
    FOR_POINTS(p, points) {
        if (answers.certified[p]) continue;
        AnyEntries& entries = solver.generators.entry;
        entries.matrix = row_of(own.matrix, p);
        entries.row_factors = row_of(own.row_factors, p);
        entries.damping = entry_of(own.damping, p, 0, 0.0);
        entries.rescale(scale);
        if (entries.matrix) {
            solver.lightness = to_unit_length(entries, n, m, rule, scale, diagonal);
        } else {
            FOR_THREADS(j, n) {
                scale[j] = job.scale[j];
                diagonal[j] = job.diagonal ? job.diagonal[j] : 1.0;
            }
        }
        solver.generators.image = answers.image ? answers.image + p * m : own_image;
        solver.load_limits(terms, p, scale);
        solver.answer(terms, z, answers, p);
    }
}
