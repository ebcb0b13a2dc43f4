// Solves least squares for points that have terms or their own A, a team for each point.
// gpuproj/backends/cpu/active_set_with_terms.py is its twin.
#define INNER_LOOP ROLLED
#include "active_set.cuh"

// The record of gpuproj/backends/state.py.
struct PointMatrices {
    PerPoint scale;
    PerPoint diagonal;
    PerPoint matrix;
    PerPoint row_factors;
    PerPoint damping;
    index_t rows;
    index_t single;
};

// The shared generators, or else the point's own, which are weighted, damped and scaled as they are read.
struct AnyGenerators {
    const double *columns, *matrix, *row_factors;
    double* scale;
    double damping;
    index_t rows, m;
    int n;

    __device__ double unscaled(int j, index_t i) const {
        if (i >= rows) return i - rows == j ? damping : 0.0;
        return row_factors ? matrix[i * n + j] * row_factors[i] : matrix[i * n + j];
    }

    __device__ double operator()(int j, index_t i) const { return matrix ? unscaled(j, i) * scale[j] : columns[j * m + i]; }

    __device__ double least_lightness() {
        Best least{-infinity(), 0};
        double total = 0;
        FOR_THREADS(i, m) {
            double square = 0;
            ROLLED for (int j = 0; j < n; ++j) square += unscaled(j, i) * unscaled(j, i);
            if (square > 0) least.offer(-square, 0);
            total += square;
        }
        total = team_sum(total);
        return total ? fmin(1.0, sqrt(-team_max(least) * m / total)) : 1.0;
    }

    // gpuproj/backends/cpu/own_columns.py explains it. Returns the lightness, or zero to decline.
    __device__ double to_unit_length(double max_length, double* diagonal) {
        Best shortest{-infinity(), 0}, longest{0, 0};
        double declined = 0;
        FOR_THREADS(j, n) {
            double square = 0, nonzero = 0;
            ROLLED for (index_t i = 0; i < m; ++i) {
                double entry = unscaled(j, i);
                square += entry * entry;
                nonzero += entry != 0;
            }
            double length = sqrt(square);
            diagonal[j] = in_range(length, max_length);
            scale[j] = 1 / length;
            if (diagonal[j]) shortest.offer(-length, 0), longest.offer(length, 0);
            else declined += nonzero;
        }
        if (team_sum(declined)) return 0;
        double least = -team_max(shortest), most = team_max(longest);
        FOR_THREADS(j, n) if (!diagonal[j]) scale[j] = most ? 1 / least : 1.0;
        return most ? least_lightness() * least / most : 1.0;
    }
};

// A team needs the `doubles` that `lay_out` takes, n for the scale, and m more if the answers have no image.
KERNEL active_set_with_terms(PointJob job, FaceRule rule, PointTerms terms, PointMatrices own, const double* z,
                             PointAnswers answers, index_t points, index_t m, int n, index_t doubles, double* spill) {
    TEAM_STORE(doubles, spill);
    GramSolver<true, AnyGenerators> s;
    double* scale = s.lay_out(store, n, m + 1);
    s.rule = rule, s.gram = job.gram, s.m = m;
    job.single_scale = own.single ? scale : nullptr;

    FOR_POINTS(p, points) {
        double damping = own.damping.data ? *own.damping.of(p) : 0.0, *x = answers.x + p * n;
        s.generators = {job.columns, own.matrix.of(p), own.row_factors.of(p), scale, damping, own.rows, m, n};
        s.z = z + p * m, s.image = answers.image ? answers.image + p * m : scale + n;
        s.distance = s.residual = 0, s.steps = 0;
        if (own.matrix.data) s.rule.lightness = s.generators.to_unit_length(rule.max_length, s.room);
        else FOR_THREADS(j, n) scale[j] = own.scale.data[j], s.room[j] = own.diagonal.data[j];
        bool certified = false;
        if (s.rule.lightness > 0) {
            FOR_THREADS(j, n) s.x[j] = job.warm ? x[j] / scale[j] : 0.0;
            s.load_limits(terms, p, scale);
            certified = s.solve(job);
            team_sync();
            s.store_coefficients(terms, p, scale, x);
            if (own.rows < m) {
                double squares = 0;
                FOR_THREADS(i, own.rows) squares += (s.z[i] - s.image[i]) * (s.z[i] - s.image[i]);
                s.distance = sqrt(team_sum(squares));
            }
        } else if (!job.warm) {
            FOR_THREADS(j, n) x[j] = 0;
        }
        s.report(answers, p, certified);
    }
}
