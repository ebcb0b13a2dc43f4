// Checks, sets up and solves a small problem in one call. Whatever is in doubt is declined, and left to the route.
#pragma once
#include "per_point.h"
#include "small_problem.h"

namespace {

// Writes the factor of G, with its transpose, into `whole`. Returns whether there is one.
inline bool factor_whole(const double* gram, int n, double* whole) {
    Cholesky cholesky(n);
    if (!cholesky.factor_shifted(gram, n, 0)) return false;
    for (int i = 0; i < n; ++i)
        __builtin_memcpy(whole + (index_t)i * n + i, cholesky.row(i) + i, sizeof(double) * (n - i));
    mirror_upper(whole, n, n);
    return true;
}

// As gpuproj/methods/active_set.py decides for the CPU.
inline bool repays_whole(const SmallCall& call, bool has_box, index_t m) {
    constexpr int ROWS_PER_GENERATOR = 4, LEAST_GENERATORS = 16;
    index_t n = call.sizes.n;
    bool has_much_work = n >= LEAST_GENERATORS && call.sizes.points * m >= ROWS_PER_GENERATOR * n;
    return (has_box || has_much_work) && n <= m && !(call.total || call.start.data || call.in_lanes);
}

inline bool fit_small(const SmallCall& call, const FitRule& rule) {
    auto [points, rows, n] = call.sizes;
    SmallTerms terms(call);
    SmallFit fit(call);
    FitRule own_rule = rule;
    own_rule.lightness = fit.load(rule);
    if (!(terms.load() && own_rule.lightness > 0)) return false;
    const OwnGenerators& own = fit.generators;
    int m = fit.m;

    // G pays if many generators will enter. With x >= 0 alone few do.
    bool has_box = terms.has_box();
    bool most_will_enter = n <= 2 * m && terms.has([](double lower, double) { return lower != 0; });
    bool forms_gram = (has_box && repays_whole(call, has_box, m)) || most_will_enter || rows_are_dear(m, n) ||
                      (points > 1 && n <= points * m);
    bool tries_whole = forms_gram && repays_whole(call, has_box, m);
    index_t square = forms_gram ? (index_t)n * n : 0;
    Buffer buffer(2 * square + points);
    double *gram = buffer.data(), *whole = gram + square;
    auto* certified = (bool*)(whole + square);
    if (forms_gram) find_gram(own.columns(), padded(m), gram);
    for (index_t p = 0; p < points; ++p) {
        certified[p] = false;
        if (call.start.data) __builtin_memcpy(call.x + p * n, row_of(call.start, p), sizeof(double) * n);
    }
    PointJob job{.columns = own.columns().data,
                 .scale = own.scale(),
                 .diagonal = own.diagonal(),
                 .gram = forms_gram ? gram : nullptr,
                 .whole = tries_whole && factor_whole(gram, n, whole) ? whole : nullptr,
                 .damping = nullptr,
                 .most_members = n,
                 .rows = rows,
                 .max_steps = call.max_steps,
                 .warm = call.start.data != nullptr,
                 .single = call.single,
                 .in_lanes = call.in_lanes};
    PointAnswers answers{call.x, call.image, call.rest, call.distance, call.residual, certified, call.pivots};
    fit_points({job,
                own_rule,
                terms.for_kernel(call.l1 != 0 && !call.total),
                {},
                fit.z,
                answers,
                {points, m, n},
                own.columns().pitch,
                nullptr});

    for (index_t p = 0; p < points; ++p) {
        if (!certified[p]) return false;
        call.objective[p] = fit.objective(call.x + p * n, call.distance[p]);
    }
    return true;
}

inline bool minimise_small(const SmallCall& call, const QuadraticRule& rule) {
    int n = call.sizes.n;
    SmallTerms terms(call);
    SmallQuadratic matrix(n);
    if (!(terms.load() && matrix.load(call.matrix, rule, call.total) && matrix.check_curvature(rule))) return false;
    matrix.add_floor(rule);
    PointTerms own = terms.for_kernel(true);
    QuadraticJob job = matrix.job(call.max_steps, call.start.data != nullptr);
    bool tries_whole = matrix.is_definite && repays_whole(call, terms.has_box(), n);
    Buffer whole(tries_whole ? (index_t)n * n : 0);
    if (tries_whole && factor_whole(matrix.row(0), n, whole.data())) job.whole = whole.data();
    PivotingStore<true> store(n, n, 0);
    Quadratic solver{};
    solver.lay_out(store.data(), n, n);
    auto is_idle = [&](index_t j) { return call.matrix[j * n + j] == 0; };

    for (index_t p = 0; p < call.sizes.points; ++p) {
        const double* b = call.z + p * n;
        double *x = call.x + p * n, *y = call.image + p * n, objective = 0, slopes;
        for (int j = 0; j < n; ++j) {
            if (!is_finite(b[j])) return false;
            terms.linear()[j] = is_idle(j) ? 0 : b[j];
            x[j] = is_idle(j) ? 0 : entry_of(call.start, p, j, 0.0);
        }
        if (minimise(solver, job, own, x, 0, {}) != Verdict::SOLVED) return false;
        solver.store_coefficients(own, 0, solver.scale, x);
        for (int j = 0; j < n && call.single; ++j) solver.x[j] = (x[j] = (float)x[j]) / solver.scale[j];
        double residual = solver.measure(solver.floor, slopes), size = solver.gradient_terms(slopes);
        if (!(residual <= rule.max_residual * size)) return false;
        double of_curvature = 0, of_slopes = 0;
        for (int j = 0; j < n; ++j) {
            // Q does not involve it, so b alone sends it to a bound.
            Bounds<true, double> bounds{terms.lower()[j], terms.upper()[j]};
            if (is_idle(j)) x[j] = bounds.clipped(b[j] == 0 ? 0 : -b[j] * infinity());
            y[j] = (is_idle(j) ? 0 : matrix.product(j, solver.x)) + b[j];
            objective += x[j] * (y[j] + b[j]) / 2;
            of_curvature += x[j] * (y[j] - b[j]);
            of_slopes += fabs(x[j] * terms.linear()[j]);
        }
        if (!matrix.is_definite && solver.has_slope()) {
            double length = solver.norm_of(solver.x), of_objective = fabs(of_curvature) + of_slopes;
            if (!hides_no_slope(rule, {residual, size, slopes, length, solver.forced_square(), of_objective}))
                return false;
        }
        if (!is_finite(objective)) return false;
        call.objective[p] = objective;
        call.distance[p] = 0;  // a QP has none
        call.residual[p] = size != 0 ? residual / size : 0;
        call.pivots[p] = solver.steps;
    }
    return true;
}

}  // namespace
