// Checks the arguments of a small call, and writes them out as the solvers take them.
#pragma once
#include "cholesky.h"
#include "generators.h"
#include "kernels.h"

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

    bool has_box() const {
        return has([](double lower, double upper) { return lower != 0 || upper < infinity(); });
    }

   private:
    double* summands() const { return linear() + n; }

    const SmallCall& call;
    index_t n;
    Buffer buffer;
};

// The generators and the points of a fit, with their weights and their rows of damping.
class SmallFit {
   public:
    explicit SmallFit(const SmallCall& call)
        : m(call.sizes.m + (call.ridge != 0 ? call.sizes.n : 0)),
          generators(call.sizes.n, m),
          call(call),
          damping(sqrt(call.ridge)),
          buffer(call.sizes.m + call.sizes.points * m) {}

    // Returns what `to_unit_length` does. A negative weight or ridge gives NaN, which is declined.
    double load(const FitRule& rule) {
        auto [points, rows, n] = call.sizes;
        double *factors = call.weights.data ? buffer.data() : nullptr, *weighted = buffer.data() + rows;
        for (int i = 0; i < rows && factors; ++i) factors[i] = sqrt(entry_of(call.weights, i, 1));
        z = factors || m > rows ? weighted : call.z;
        for (index_t p = 0; p < points && z == weighted; ++p) {
            for (int i = 0; i < rows; ++i) weighted[p * m + i] = call.z[p * rows + i] * (factors ? factors[i] : 1);
            fill(weighted + p * m + rows, m - rows, 0);
        }
        return generators.load_point({{call.matrix, 0}, {factors, 0}, {&damping, 0}}, 0, rows, rule);
    }

    double objective(const double* x, double distance) const {
        double value = distance * distance / 2;
        for (int j = 0; j < call.sizes.n && (call.ridge != 0 || call.l1 != 0); ++j) {
            value += (damping * x[j]) * (damping * x[j]) / 2 + call.l1 * x[j];
        }
        return value;
    }

    int m;
    OwnGenerators generators;
    const double* z = nullptr;

   private:
    const SmallCall& call;
    double damping;
    Buffer buffer;
};

// Q with a unit diagonal and a floor under its curvature, as gpuproj/operators/semidefinite.py would make it.
class SmallQuadratic {
   public:
    explicit SmallQuadratic(int n) : n(n), buffer((index_t)n * (n + 1)), gram(buffer.data()), scale(row(n)) {}

    // Returns whether Q is plainly symmetric, and needs no padding.
    bool load(const double* Q, const QuadraticRule& rule, bool has_total) {
        if (!(find_scale(Q, rule, has_total) && symmetrise(Q, rule))) return false;
        for (int j = 0; j < n; ++j) norm = greater(dot(row(j), row(j), n), norm);
        return is_finite(norm);
    }

    // Returns whether it is plainly semidefinite.
    bool check_curvature(const QuadraticRule& rule) {
        Cholesky cholesky(n);
        is_definite = cholesky.factor_shifted(gram, n, -rule.least_definite * norm);
        return is_definite || cholesky.factor_shifted(gram, n, norm * rule.singular_floor / 2);
    }

    void add_floor(const QuadraticRule& rule) {
        floor = norm * (is_definite ? rule.definite_floor : rule.singular_floor);
        noise = is_definite ? rule.definite_noise : rule.singular_noise;
        reach = is_definite ? rule.definite_reach : rule.singular_reach;
        for (int j = 0; j < n; ++j) row(j)[j] += floor;
    }

    QuadraticJob job(index_t max_steps, bool warm) const {
        return {{gram, 0}, {scale, 0}, {&floor, 0}, {&norm, 0}, {&noise, 0}, {&reach, 0}, {}, nullptr, max_steps, warm};
    }

    double* row(int j) const { return gram + (index_t)j * n; }
    const double* units() const { return scale; }

    // Entry j of Qx, for the unit coefficients x.
    double product(int j, const double* x) const { return (dot(row(j), x, n) - floor * x[j]) / scale[j]; }

    bool is_definite = false;

   private:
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

}  // namespace
