// Checks, sets up and solves a small problem in one call. Whatever is in doubt is declined, and left to the route.
#pragma once
#include "cholesky.h"
#include "per_point.h"

namespace {

inline double entry_of(Numbers numbers, index_t i, double usual) {
    return numbers.data ? numbers.data[i * numbers.stride] : usual;
}

// The nearest float32 number to a bound, on the side that is given by a sign.
inline double single_within(double bound, float side) {
    auto nearest = (float)bound;
    return side * (nearest - bound) < 0 ? nextafterf(nearest, side * __builtin_inff()) : nearest;
}

// The terms that all points of the call share.
class SmallTerms {
   public:
    explicit SmallTerms(const SmallCall& call) : call(call), n(call.sizes.n), buffer(4 * n) {}

    double* lower() const { return buffer.data(); }
    double* upper() const { return lower() + n; }
    double* linear() const { return upper() + n; }

    // Returns whether they are plainly valid, and the starts finite.
    bool load() const {
        bool valid = call.l1 >= 0 && is_finite(call.l1);
        double least = 0, most = 0;
        for (index_t j = 0; j < n; ++j) {
            double low = entry_of(call.lower, j, 0), high = entry_of(call.upper, j, infinity());
            least += lower()[j] = call.single ? single_within(low, 1) : low;
            most += upper()[j] = call.single ? single_within(high, -1) : high;
            valid &= lower()[j] <= upper()[j] && lower()[j] < infinity() && upper()[j] > -infinity();
            valid &= low >= 0 || call.l1 == 0;
            linear()[j] = call.l1;
            summands()[j] = 1;
        }
        index_t starts = call.start.stride ? call.sizes.points * n : n;
        for (index_t i = 0; i < starts && call.start.data; ++i) valid &= is_finite(call.start.data[i]);
        return valid && (!call.total || (least < *call.total && *call.total < most));
    }

    // With a fixed sum, the l1 penalty is a constant.
    PointTerms for_kernel(bool has_slope) const {
        bool has_bounds = call.lower.data || call.upper.data;
        auto shared = [](bool applies, const double* data) { return PerPoint{applies ? data : nullptr, 0}; };
        return {shared(has_bounds, lower()),
                shared(has_bounds, upper()),
                shared(has_slope, linear()),
                shared(call.total, summands()),
                {call.total, 0}};
    }

    bool has(bool (*test)(double lower, double upper)) const {
        for (index_t j = 0; j < n; ++j) {
            if (test(lower()[j], upper()[j])) return true;
        }
        return false;
    }

   private:
    double* summands() const { return linear() + n; }

    const SmallCall& call;
    index_t n;
    Buffer buffer;
};

// Writes the factor of G, with its transpose, into `whole`. Returns whether there is one.
inline bool factor_whole(const double* gram, int n, double* whole) {
    Cholesky cholesky(n);
    if (!cholesky.factor_shifted(gram, n, 0)) return false;
    for (int i = 0; i < n; ++i)
        __builtin_memcpy(whole + (index_t)i * n + i, cholesky.row(i) + i, sizeof(double) * (n - i));
    mirror_upper(whole, n, n);
    return true;
}

// Returns the points with their weights and their rows of damping, in a store that has room for them if they have any.
inline const double* weighted_points(const SmallCall& call, const double* factors, int m, double* store) {
    auto [points, rows, n] = call.sizes;
    if (!factors && m == rows) return call.z;
    for (index_t p = 0; p < points; ++p) {
        for (int i = 0; i < rows; ++i) store[p * m + i] = call.z[p * rows + i] * (factors ? factors[i] : 1);
        fill(store + p * m + rows, m - rows, 0);
    }
    return store;
}

inline bool fit_small(const SmallCall& call, const FitRule& rule) {
    auto [points, rows, n] = call.sizes;
    int m = rows + (call.ridge != 0 ? n : 0);
    SmallTerms terms(call);
    if (!terms.load()) return false;

    // G pays if many generators will enter. With x >= 0 alone few do, and a total would have to be in the whole factor.
    bool tries_whole = n <= m && !call.total && !call.start.data &&
                       terms.has([](double lower, double upper) { return lower != 0 || upper < infinity(); });
    bool most_will_enter = n <= 2 * m && terms.has([](double lower, double) { return lower != 0; });
    bool forms_gram = tries_whole || most_will_enter || rows_are_dear(m, n) || (points > 1 && n <= points * m);
    index_t square = forms_gram ? (index_t)n * n : 0;
    Buffer buffer(2 * square + rows + points * m + points);
    double *gram = buffer.data(), *whole = gram + square, *factors = whole + square, *weighted = factors + rows;
    auto* certified = (bool*)(weighted + points * m);

    // A negative weight or ridge gives NaN, which is declined.
    double damping = sqrt(call.ridge);
    for (int i = 0; i < rows && call.weights.data; ++i) factors[i] = sqrt(entry_of(call.weights, i, 1));
    if (!call.weights.data) factors = nullptr;
    OwnGenerators own(n, m);
    FitRule own_rule = rule;
    own_rule.lightness = own.load_point({{call.matrix, 0}, {factors, 0}, {&damping, 0}}, 0, rows, rule);
    if (!(own_rule.lightness > 0)) return false;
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
                weighted_points(call, factors, m, weighted),
                answers,
                {points, m, n},
                own.columns().pitch,
                nullptr});

    for (index_t p = 0; p < points; ++p) {
        if (!certified[p]) return false;
        double objective = call.distance[p] * call.distance[p] / 2;
        for (int j = 0; j < n && (call.ridge != 0 || call.l1 != 0); ++j) {
            double x = call.x[p * n + j];
            objective += (damping * x) * (damping * x) / 2 + call.l1 * x;
        }
        call.objective[p] = objective;
    }
    return true;
}

// Q with a unit diagonal and a floor under its curvature, as gpuproj/operators/semidefinite.py would make it.
class SmallQuadratic {
   public:
    explicit SmallQuadratic(int n) : n(n), buffer((index_t)n * (n + 1)), gram(buffer.data()), scale(row(n)) {}

    // Returns whether Q is plainly symmetric and semidefinite, and needs no padding.
    bool load(const double* Q, const QuadraticRule& rule, bool has_total) {
        if (!(find_scale(Q, rule, has_total) && symmetrise(Q, rule))) return false;
        for (int j = 0; j < n; ++j) norm = greater(dot(row(j), row(j), n), norm);
        Cholesky cholesky(n);
        is_definite = cholesky.factor_shifted(gram, n, -rule.least_definite * norm);
        floor = norm * (is_definite ? rule.definite_floor : rule.singular_floor);
        noise = is_definite ? rule.definite_noise : rule.singular_noise;
        reach = is_definite ? rule.definite_reach : rule.singular_reach;
        if (!is_finite(norm) || !(is_definite || cholesky.factor_shifted(gram, n, floor / 2))) return false;
        for (int j = 0; j < n; ++j) row(j)[j] += floor;
        return true;
    }

    QuadraticJob job(const SmallCall& call) const {
        return {{gram, 0},  {scale, 0},     {&floor, 0},
                {&norm, 0}, {&noise, 0},    {&reach, 0},
                {},         call.max_steps, call.start.data != nullptr};
    }

    // Entry j of Qx, for the unit coefficients x.
    double product(int j, const double* x) const { return (dot(row(j), x, n) - floor * x[j]) / scale[j]; }

    bool is_definite = false;

   private:
    double* row(int j) const { return gram + (index_t)j * n; }

    bool find_scale(const double* Q, const QuadraticRule& rule, bool has_total) {
        double shortest = infinity(), longest = 0;
        for (index_t j = 0; j < n; ++j) {
            double length = sqrt(Q[j * n + j]);
            if (length != 0 && !in_range(length, rule.max_length)) return false;
            scale[j] = length != 0 ? 1 / length : 1;
            shortest = lesser(length, shortest);
            longest = greater(length, longest);
        }
        return !has_total || shortest > rule.least_share * longest;
    }

    bool symmetrise(const double* Q, const QuadraticRule& rule) {
        bool is_plain = true;
        for (index_t j = 0; j < n; ++j) {
            for (index_t i = 0; i <= j; ++i) {
                double lower = Q[j * n + i] * scale[j] * scale[i], upper = Q[i * n + j] * scale[j] * scale[i];
                gram[j * n + i] = gram[i * n + j] = (lower + upper) / 2;
                is_plain &= 2 * fabs(lower - upper) <= rule.asymmetry;
                is_plain &= (Q[j * n + j] != 0 && Q[i * n + i] != 0) || (lower == 0 && upper == 0);
            }
        }
        return is_plain;
    }

    int n;
    Buffer buffer;
    double *gram, *scale;
    double norm = 1, floor = 0, noise = 0, reach = 0;
};

inline bool minimise_small(const SmallCall& call, const QuadraticRule& rule) {
    int n = call.sizes.n;
    SmallTerms terms(call);
    SmallQuadratic matrix(n);
    if (!(terms.load() && matrix.load(call.matrix, rule, call.total))) return false;
    PointTerms own = terms.for_kernel(true);
    QuadraticJob job = matrix.job(call);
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
