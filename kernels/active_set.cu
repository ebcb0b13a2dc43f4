// Projects each point onto one cone, a team for each point.
#include "active_set.cuh"

struct StoredGenerators {
    const double* columns;
    index_t m;

    __device__ double operator()(int j, index_t i) const { return columns[j * m + i]; }
};

// A team needs the `doubles` that `lay_out` takes, and m more if the answers have no image.
KERNEL active_set(PointJob job, FaceRule rule, const double* z, PointAnswers answers, index_t points, index_t m, int n,
                  index_t doubles, double* spill) {
    TEAM_STORE(doubles, spill);
    GramSolver<false, StoredGenerators> s;
    double* own_image = s.lay_out(store, n, m);
    s.rule = rule, s.generators = {job.columns, m}, s.gram = job.gram, s.m = m;

    FOR_POINTS(p, points) {
        s.z = z + p * m, s.image = answers.image ? answers.image + p * m : own_image;
        FOR_THREADS(j, n) {
            s.x[j] = job.warm ? answers.x[p * n + j] : 0.0;
            s.room[j] = 1;
        }
        bool certified = s.solve(job);
        team_sync();
        FOR_THREADS(j, n) answers.x[p * n + j] = s.x[j];
        s.report(answers, p, certified);
    }
}
