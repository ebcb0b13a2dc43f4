// The dual form of a small problem with constraints, as gpuproj/engine/constraints/dual.py makes it for a large one.
//
// With G = R'R, and N for the rows of the bounds and of C, the multipliers solve a QP whose generators are inv(R')N'.
#pragma once
#include "per_point.h"
#include "small_problem.h"

namespace {

// Padded vectors of one length, which start as zeros.
class Vectors {
   public:
    Vectors(index_t count, index_t length) : count(count), pitch(pitch_for(length)), buffer(count * pitch) {
        fill(buffer.data(), count * pitch, 0);
    }

    double* operator[](index_t i) const { return buffer.data() + i * pitch; }
    Rows rows() const { return {buffer.data(), count, pitch}; }

   private:
    index_t count, pitch;
    Buffer buffer;
};

// Sets a padded vector to `start`, or to zero if that is null, plus a combination of some rows.
inline void combine(Rows rows, const double* weights, index_t length, const double* start, double* out) {
    RowSum sum(out, start, length);
    for (index_t i = 0; i < rows.count; ++i) sum.add(weights[i], rows[i]);
    sum.finish();
}

// The rows of N and their limits: first the coefficients that have a bound, then those of C, and then any total.
class LimitedRows {
   public:
    LimitedRows(const SmallCall& call, const SmallTerms& terms, const SmallConstraints& given)
        : n(call.sizes.n), matrix(given.count + (call.total ? 1 : 0), n), ends(2, n + given.count + 1), places(n) {
        for (int j = 0; j < n; ++j) {
            if (!is_finite(terms.lower()[j]) && !is_finite(terms.upper()[j])) continue;
            ((int*)places.data())[held++] = j;
            add(terms.lower()[j], terms.upper()[j]);
        }
        for (index_t i = 0; i < given.count; ++i) {
            __builtin_memcpy(matrix[i], given.matrix + i * n, sizeof(double) * n);
            add(entry_of(given.lower, i, 0), entry_of(given.upper, i, 0));
        }
        if (!call.total) return;
        fill(matrix[given.count], n, 1);
        add(*call.total, *call.total);
    }

    int coefficient(int i) const { return ((const int*)places.data())[i]; }
    const double* row(int i) const { return matrix[i - held]; }
    Bounds<true, double> limits(int i) const { return {ends[0][i], ends[1][i]}; }
    double value(int i, const double* x) const { return i < held ? x[coefficient(i)] : dot(row(i), x, n); }

    // Takes C'y out of a gradient. y has an entry for each row of N.
    void subtract_multipliers(const double* y, double* gradient) const {
        for (int i = held; i < count; ++i) {
            if (y[i] != 0) add_multiple(gradient, -y[i], row(i), n);
        }
    }

    int n, held = 0, count = 0;
    bool are_valid = true;

   private:
    void add(double lower, double upper) {
        are_valid &= lower <= upper && lower < infinity() && upper > -infinity();
        ends[0][count] = lower;
        ends[1][count++] = upper;
    }

    Vectors matrix, ends;
    Buffer places;
};

class SmallDual {
   public:
    explicit SmallDual(const LimitedRows& limited)
        : limited(limited),
          n(limited.n),
          inverse(n, n),
          generators(limited.count, n),
          of_coefficients(2, n),
          of_rows(5, limited.count),
          matrix(limited.count),
          store(limited.count, limited.count, 0) {
        solver.lay_out(store.data(), limited.count, limited.count);
    }

    // Takes the G of the unit generators. Returns whether it is well enough conditioned to invert.
    bool set_up(const double* gram, const double* units, const SmallConstraints& given) {
        if (!(invert_root(gram) <= given.rule.most_inverse)) return false;
        for (int j = 0; j < n; ++j)
            FOR_PACKS(i, n) pack_at(inverse[j], i) *= units[j];
        for (int i = 0; i < limited.count; ++i) {
            if (i < limited.held) __builtin_memcpy(generators[i], inverse[limited.coefficient(i)], sizeof(double) * n);
            else combine(inverse.rows(), limited.row(i), n, nullptr, generators[i]);
        }
        Buffer products((index_t)limited.count * limited.count);
        find_gram(generators.rows(), padded(n), products.data());
        if (!matrix.load(products.data(), given.multiplier_rule, false)) return false;
        matrix.add_floor(given.multiplier_rule);
        return true;
    }

    // Returns the length of the Newton step for a gradient, in the norm of G.
    double step_length(const double* gradient) const {
        combine(inverse.rows(), gradient, n, nullptr, ascent());
        return length_of(ascent(), n);
    }

    // Moves x by the Newton step for the gradient less N'y, and then back within the limits. y changes with it.
    // Returns the pivots.
    index_t step(const double* gradient, bool is_first, index_t max_steps, double* x, double* y) {
        combine(inverse.rows(), gradient, n, nullptr, ascent());
        row_products(generators.rows(), ascent(), n, slopes());
        for (int i = 0; i < limited.count; ++i) slopes()[i] = limited.value(i, x) - slopes()[i];
        QuadraticJob job = matrix.job(max_steps, !is_first);
        PointTerms terms = is_first ? with_kinks(job) : for_correction(y);
        bool is_solved;
        solver.report(terms, {change(), &is_solved, &pivots}, 0, minimise(solver, job, terms, change(), 0, {}));

        FOR_PACKS(j, n) pack_at(ascent(), j) = -pack_at(ascent(), j);
        combine(generators.rows(), change(), n, ascent(), ascent());
        row_products(inverse.rows(), ascent(), n, of_coefficients[1]);
        add_multiple(x, 1, of_coefficients[1], n);
        add_multiple(y, 1, change(), limited.count);
        return pivots;
    }

   private:
    double* ascent() const { return of_coefficients[0]; }  // inv(R') times a gradient
    double* slopes() const { return of_rows[0]; }          // which start as the rows' values after the Newton step
    double* change() const { return of_rows[1]; }

    // Sets `inverse` to inv(R), and returns the trace of inv(G).
    double invert_root(const double* gram) const {
        Cholesky cholesky(n);
        if (!cholesky.factor_shifted(gram, n, 0)) return infinity();
        double trace = 0;
        for (int j = n - 1; j >= 0; --j) {
            const double* row = cholesky.row(j);
            int first = j - j % PACK;
            RowSum sum(inverse[j] + first, nullptr, n - first);
            for (int k = j + 1; k < n; ++k) sum.add(-row[k] / row[j], inverse[k] + first);
            sum.finish();
            inverse[j][j] = 1 / row[j];
            trace += dot(inverse[j], inverse[j], n);
        }
        return trace;
    }

    // A multiplier is positive for a lower limit and negative for an upper one, so its slope changes at zero.
    PointTerms with_kinks(QuadraticJob& job) const {
        double* below_zero = of_rows[2];
        for (int i = 0; i < limited.count; ++i) {
            below_zero[i] = slopes()[i] - limited.limits(i).upper;
            slopes()[i] -= limited.limits(i).lower;
        }
        job.below_zero = {below_zero, 0};
        return {{}, {}, {slopes(), 0}, {}, {}};
    }

    // Each multiplier keeps its sign, or if it has none is for the nearer limit.
    PointTerms for_correction(const double* y) const {
        constexpr double FAINT = 1e-150;  // as a start it puts a multiplier on the face, and has no other effect
        double *least = of_rows[3], *most = of_rows[4];
        for (int i = 0; i < limited.count; ++i) {
            auto [lower, upper] = limited.limits(i);
            bool is_low = y[i] > 0 || (y[i] == 0 && slopes()[i] - lower < upper - slopes()[i]);
            bool is_range = lower < upper, is_idle = !is_finite(lower) && !is_finite(upper);
            slopes()[i] -= is_idle ? 0 : (is_low ? lower : upper);
            least[i] = (is_low && is_range) || is_idle ? -y[i] : -infinity();
            most[i] = !is_low && is_range ? -y[i] : infinity();
            change()[i] = y[i] != 0 ? FAINT : 0;
        }
        return {{least, 0}, {most, 0}, {slopes(), 0}, {}, {}};
    }

    const LimitedRows& limited;
    int n;
    Vectors inverse, generators, of_coefficients, of_rows;
    SmallQuadratic matrix;
    PivotingStore<true> store;
    Quadratic solver{};
    index_t pivots = 0;
};

}  // namespace
