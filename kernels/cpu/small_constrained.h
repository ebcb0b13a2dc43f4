// Solves a small problem with linear constraints in one call, if its dual form can and every point is certified.
//
// The certificate is that of gpuproj/problem/constrained_judge.py, without the allowances that only hard problems need.
// An Objective has:
//   gram(), units()             the G of the unit generators, and the coefficients that give those
//   measure(p, u, gradient)     sets the gradient of point p at the unit coefficients u, and returns its Magnitudes
//   imbalance(p, evidence)      returns the pull, relative to its terms
//   report(p, x)                fills in what the last measurement has shown
#pragma once
#include "small_dual.h"

namespace {

struct Magnitudes {
    double size;             // that which tol is relative to
    double objective_terms;  // the sum of their sizes
};

// What the judge has found of a point, for the unit generators.
struct Evidence {
    const double *pull, *sizes;      // the gradient less C'y where x is free to follow it, and |x| with its padding
    const double* multiplier_terms;  // the sizes of those in C'y
    double lengths;                  // of x and of y, with the size
};

class FitObjective {
   public:
    explicit FitObjective(const SmallCall& call)
        : call(call), n(call.sizes.n), fit(call), of_rows(2, fit.m), products((index_t)n * n) {}

    bool load(const FitRule& rule) {
        lightness = fit.load(rule);
        if (lightness > 0) find_gram(fit.generators.columns(), padded(fit.m), products.data());
        return lightness > 0;
    }

    const double* gram() const { return products.data(); }
    const double* units() const { return fit.generators.scale(); }

    Magnitudes measure(index_t p, const double* u, double* gradient) const {
        Generators passes{fit.generators.columns(), nullptr, fit.m, of_rows[0], of_rows[1]};
        const double* z = fit.z + p * fit.m;
        double size = passes.length(z) + passes.measure(u, n, [](int j) { return j; }, z, gradient);
        for (int j = 0; j < n; ++j) gradient[j] = call.l1 - gradient[j] / units()[j];
        return {size, size * size};
    }

    double imbalance(index_t, const Evidence& found) const { return length_of(found.pull, n) / found.lengths; }

    void report(index_t p, const double* x) const {
        call.distance[p] = sqrt(dot(of_rows[1], of_rows[1], call.sizes.m));
        call.objective[p] = fit.objective(x, call.distance[p]);
    }

    double lightness = 0;

   private:
    const SmallCall& call;
    int n;
    SmallFit fit;
    Vectors of_rows;  // Ax, and z less that
    Buffer products;
};

class QuadraticObjective {
   public:
    explicit QuadraticObjective(const SmallCall& call) : call(call), n(call.sizes.n), matrix(n) {}

    bool load(const QuadraticRule& rule) { return matrix.load(call.matrix, rule, false); }
    const double* gram() const { return matrix.row(0); }
    const double* units() const { return matrix.units(); }

    Magnitudes measure(index_t p, const double* u, double* gradient) const {
        double curved = 0, sloped = 0;
        for (int j = 0; j < n; ++j) {
            double product = matrix.product(j, u), x = u[j] * units()[j], b = call.z[p * n + j];
            gradient[j] = call.image[p * n + j] = product + b;
            curved += x * product;
            sloped += fabs(x * b);
        }
        return {sqrt(fabs(curved)), fabs(curved) + sloped};
    }

    double imbalance(index_t p, const Evidence& found) const {
        double greatest = 0;
        for (int j = 0; j < n; ++j) {
            if (found.pull[j] == 0) continue;
            double terms = fabs(call.z[p * n + j]) * units()[j] + found.multiplier_terms[j];
            greatest = greater(fabs(found.pull[j]) / (terms + dot_of_sizes(matrix.row(j), found.sizes, n)), greatest);
        }
        return greatest;
    }

    void report(index_t p, const double* x) const {
        call.distance[p] = 0;  // a QP has none
        call.objective[p] = (dot(x, call.image + p * n, n) + dot(x, call.z + p * n, n)) / 2;
    }

    double lightness = 1;  // Q has no rows to be light

   private:
    const SmallCall& call;
    int n;
    SmallQuadratic matrix;
};

template <typename Objective>
class SmallConstrained {
   public:
    SmallConstrained(const SmallCall& call, const SmallConstraints& given, const SmallTerms& terms,
                     const LimitedRows& limited, const Objective& objective)
        : call(call),
          given(given),
          rule(given.rule),
          terms(terms),
          limited(limited),
          objective(objective),
          units(objective.units()),
          n(limited.n),
          dual(limited),
          of_coefficients(6, n),
          of_rows(2, limited.count) {}

    bool set_up() {
        bool is_tame = true;
        for (int j = 0; j < n; ++j) is_tame &= in_range(units[j], rule.max_length);
        for (int i = 0; i < limited.count; ++i) {
            double length = row_lengths()[i] = length_of_row(i);
            is_tame &= i < limited.held || in_range(length, rule.max_length) || is_zero(limited.row(i));
            double ends[] = {fabs(limited.limits(i).lower), fabs(limited.limits(i).upper)};
            for (double end : ends) {
                if (rule.least_limit < end && end < rule.most_limit) least_limit = lesser(end / length, least_limit);
            }
        }
        return is_tame && dual.set_up(objective.gram(), units, given);
    }

    // Returns whether point p is certified. Each round after the first corrects the rounding of the one before.
    bool answer(index_t p) {
        constexpr int ROUNDS = 3;
        double* x = call.x + p * n;
        fill(x, n, 0);
        fill(y(), limited.count, 0);
        measure(p, x);
        index_t& pivots = call.pivots[p] = 0;
        for (int round = 0; round < ROUNDS; ++round) {
            for (int i = 0; i < limited.held; ++i) gradient()[limited.coefficient(i)] -= y()[i];
            pivots += dual.step(gradient(), round == 0, call.max_steps - pivots, x, y());
            put_on_bounds(x);
            if (is_certified(p, x)) return report(p, x);
        }
        return false;
    }

   private:
    double* unit_x() const { return of_coefficients[0]; }
    double* gradient() const { return of_coefficients[1]; }  // less C'y
    double* pull() const { return of_coefficients[2]; }
    double* sizes() const { return of_coefficients[3]; }
    double* multiplier_terms() const { return of_coefficients[4]; }
    double* y() const { return of_rows[0]; }
    double* row_lengths() const { return of_rows[1]; }  // for the unit generators
    Bounds<true, double> bounds(int j) const { return {terms.lower()[j], terms.upper()[j]}; }

    bool is_zero(const double* row) const {
        bool has_entry = false;
        for (int j = 0; j < n; ++j) has_entry |= row[j] != 0;
        return !has_entry;
    }

    double length_of_row(int i) const {
        if (i < limited.held) return units[limited.coefficient(i)];
        double* scaled = of_coefficients[5];
        for (int j = 0; j < n; ++j) scaled[j] = limited.row(i)[j] * units[j];
        return length_of(scaled, n);
    }

    // Where a row's multiplier says that it should be.
    double target(int i, double value) const {
        return y()[i] > 0 ? limited.limits(i).lower
                          : (y()[i] < 0 ? limited.limits(i).upper : limited.limits(i).clipped(value));
    }

    void put_on_bounds(double* x) const {
        for (int i = 0; i < limited.held; ++i) x[limited.coefficient(i)] = target(i, x[limited.coefficient(i)]);
    }

    Magnitudes measure(index_t p, const double* x) const {
        for (int j = 0; j < n; ++j) unit_x()[j] = x[j] / units[j];
        Magnitudes found = objective.measure(p, unit_x(), gradient());
        limited.subtract_multipliers(y(), gradient());
        return found;
    }

    struct Gaps {
        double greatest, worth;
    };

    // It leaves the padded sizes of x. A NaN shows in the worth.
    Gaps measure_gaps(const double* x) const {
        double in_units = lesser(rule.least_term * length_of(unit_x(), n), rule.most_padding * least_limit);
        double as_given = rule.least_term * length_of(x, n);
        for (int j = 0; j < n; ++j) sizes()[j] = fabs(x[j]) + lesser(in_units * units[j], as_given);
        Gaps gaps{};
        for (int i = limited.held; i < limited.count; ++i) {
            double value = limited.value(i, x), gap = fabs(target(i, value) - value);
            if (gap == 0) continue;
            gaps.greatest = greater(gap / (gap + dot_of_sizes(limited.row(i), sizes(), n)), gaps.greatest);
            gaps.worth += fabs(y()[i]) * gap;
        }
        return gaps;
    }

    // `pull` and the sizes must have been found. It turns them into those of the unit generators.
    double measure_imbalance(index_t p, double lengths) const {
        double squares = 0;
        fill(multiplier_terms(), n, 0);
        for (int i = limited.held; i < limited.count; ++i) {
            squares += (y()[i] * row_lengths()[i]) * (y()[i] * row_lengths()[i]);
            for (int j = 0; j < n && y()[i] != 0; ++j)
                multiplier_terms()[j] += fabs(y()[i] * limited.row(i)[j]) * units[j];
        }
        for (int j = 0; j < n; ++j) {
            pull()[j] *= units[j];
            sizes()[j] /= units[j];
        }
        return objective.imbalance(p, {pull(), sizes(), multiplier_terms(), lengths + sqrt(squares)});
    }

    bool is_certified(index_t p, const double* x) const {
        auto [size, objective_terms] = measure(p, x);
        Gaps gaps = measure_gaps(x);
        for (int j = 0; j < n; ++j) pull()[j] = bounds(j).open_pull(x[j], -gradient()[j]) <= 0 ? 0 : gradient()[j];
        double miss = dual.step_length(pull()), length = length_of(unit_x(), n);
        double imbalance = measure_imbalance(p, size + length);
        call.residual[p] = greater(gaps.greatest, imbalance);
        bool keeps_limits = gaps.greatest <= rule.most_gap && gaps.worth <= rule.max_miss * objective_terms;
        bool is_near = imbalance <= rule.most_pull && miss <= objective.lightness * rule.max_miss * size;
        bool is_held = length == 0 || (length <= rule.max_rounding * size && in_range(size, rule.max_length));
        return keeps_limits && is_near && is_held;
    }

    bool report(index_t p, double* x) const {
        if (call.single) {
            for (int j = 0; j < n; ++j) x[j] = (float)x[j];  // the bounds are float32 numbers, so it keeps to them
            if (!in_range(length_of(x, n), rule.max_length)) return false;
            measure(p, x);
        }
        objective.report(p, x);
        __builtin_memcpy(given.multipliers + p * given.count, y() + limited.held, sizeof(double) * given.count);
        return is_finite(call.objective[p]);
    }

    const SmallCall& call;
    const SmallConstraints& given;
    const ConstraintRule& rule;
    const SmallTerms& terms;
    const LimitedRows& limited;
    const Objective& objective;
    const double* units;
    int n;
    SmallDual dual;
    Vectors of_coefficients, of_rows;
    double least_limit = infinity();
};

template <typename Objective, typename Rule>
bool solve_constrained(const SmallCall& call, const Rule& rule, const SmallConstraints& given) {
    SmallTerms terms(call);
    Objective objective(call);
    if (!(terms.load() && objective.load(rule))) return false;
    LimitedRows limited(call, terms, given);
    SmallConstrained<Objective> solver(call, given, terms, limited, objective);
    if (!(limited.are_valid && solver.set_up())) return false;
    for (index_t p = 0; p < call.sizes.points; ++p) {
        if (!solver.answer(p)) return false;
    }
    return true;
}

}  // namespace
