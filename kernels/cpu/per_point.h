// Takes some points through the solvers, one point or one pack of them at a time.
#pragma once
#include "../solvers/qr.h"
#include "../solvers/quadratic.h"
#include "generators.h"
#include "kernels.h"

namespace {

inline void solve_in_lanes(const FitCall& call) {
    auto [points, m, n] = call.sizes;
    index_t work_doubles = (PACK + 1) * pitch_for(m);
    Buffer buffer(work_doubles + 3LL * n * (n + 1));
    LaneCone cone(buffer.data() + work_doubles, n, call.terms.total.data);
    if (!cone.set_up(call.job, call.terms)) return;
    Lanes<MOST_LANE_GENERATORS> lanes(cone, call.job, call.rule, call.terms);
    const PointAnswers& answers = call.answers;
    for (index_t first = 0; first < points; first += PACK) {
        LanePoints passes{{call.job.columns, n, call.column_pitch},
                          {call.z + first * m, points - first, m},
                          m,
                          call.job.rows,
                          answers.image ? answers.image + first * m : nullptr,
                          answers.image ? answers.rest + first * m : nullptr,
                          buffer.data()};
        lanes.answer({first, (int)fewer<index_t>(points - first, PACK)}, passes, answers);
    }
}

// Room for a solver that pivots, and then for `more` doubles.
template <bool TERMS>
class PivotingStore : public Buffer {
   public:
    PivotingStore(int n, index_t most_members, index_t more)
        : Buffer(vectors(n) + Factor::doubles(n, fewer<index_t>(most_members, n)) + more) {
        fill(data(), vectors(n), 0);
    }

   private:
    static index_t vectors(int n) { return Pivoting<TERMS>::VECTORS * padded(n); }
};

template <bool TERMS>
void pivot_each(const FitCall& call) {
    auto [points, m, n] = call.sizes;
    const PointTerms& terms = call.terms;
    bool has_own = call.own.matrix.data;
    OwnGenerators own(has_own ? n : 0, m);
    index_t most_members = fewer<index_t>(m + TERMS, call.job.most_members);
    // A pack of points shares one reading of A. With terms, a solve starts from a measurement instead.
    bool shares_products = !TERMS && !has_own && !call.job.damping && !call.job.in_lanes && points > PACK / 2;
    PivotingStore<TERMS> store(n, most_members, 2 * padded(m) + (shares_products ? PACK * n : 0));
    Rows columns = has_own ? own.columns() : Rows{call.job.columns, n, call.column_pitch};
    LeastSquares<TERMS, Generators> solver(call.job, call.rule, {columns, call.job.damping, m, nullptr, nullptr},
                                           {call.stop});
    solver.generators.image = solver.lay_out(store.data(), n, most_members);
    solver.generators.rest = solver.generators.image + padded(m);
    double* products = solver.generators.rest + padded(m);
    bool may_form_gram = has_own && rows_are_dear(m, n);
    Buffer gram(may_form_gram ? (index_t)n * n : 0);
    if (may_form_gram) solver.generators.gram_store = gram.data();
    if (has_own) {
        solver.scale = own.scale();
        solver.diagonal = own.diagonal();
    }
    bool limits_differ = has_own || terms.lower.stride || terms.upper.stride || terms.linear.stride ||
                         terms.summands.stride || terms.total.stride;
    bool has_limits = false;
    for (index_t p = 0; p < points; ++p) {
        if (shares_products) {
            if (p % PACK == 0) lane_products({call.z + p * m, points - p, m}, columns, m, (Pack*)products, {});
            solver.generators.found_products = products + p % PACK;
        }
        if (call.answers.certified[p]) continue;
        if (has_own) solver.lightness = own.load_point(call.own, p, own_rows(call.own, call.job.rows, m), call.rule);
        if (TERMS && solver.lightness > 0 && (limits_differ || !has_limits)) solver.load_limits(terms, p, solver.scale);
        has_limits = true;
        solver.generators.rows_asked = 0;
        solver.answer(terms, call.z, call.answers, p);
    }
}

inline void fit_points(const FitCall& call) {
    const PointTerms& terms = call.terms;
    bool suits_lanes = call.job.gram && call.sizes.n <= MOST_LANE_GENERATORS && !terms.summands.stride;
    if (call.job.in_lanes && suits_lanes) solve_in_lanes(call);
    if (terms.lower.data || terms.upper.data || terms.linear.data || terms.total.data) pivot_each<true>(call);
    else pivot_each<false>(call);
}

// Takes a QP's point to the end.
__attribute__((noinline)) inline Verdict minimise(Quadratic& solver, const QuadraticJob& job, const PointTerms& terms,
                                                  const double* start, index_t p, Interrupt interrupt) {
    solver.take_matrix(job, terms, p);
    Verdict verdict = solver.begin(job, terms, start, p);
    while (verdict == Verdict::GOING && !interrupt.is_requested()) verdict = solver.advance(job);
    return verdict;
}

inline void minimise_points(const QuadraticJob& job, const PointTerms& terms, const Coefficients& answers, Sizes sizes,
                            const bool* stop) {
    PivotingStore<true> store(sizes.n, sizes.n, 0);
    Quadratic solver{};
    solver.lay_out(store.data(), sizes.n, sizes.n);
    for (index_t p = 0; p < sizes.points; ++p) {
        solver.report(terms, answers, p, minimise(solver, job, terms, answers.x + p * sizes.n, p, {stop}));
    }
}

inline void fit_points_by_qr(const QRJob& job, const QRRule& rule, const PointTerms& terms, const double* z,
                             const Coefficients& answers, Sizes sizes, const bool* stop) {
    auto [points, m, n] = sizes;
    Buffer store(QRMatrix::doubles(m + 1, n));
    QR solver({{store.data(), terms, m, n}, {}}, {}, job, rule);
    for (index_t p = 0; p < points; ++p) {
        __builtin_memcpy(solver.x, answers.x + p * n, sizeof(double) * n);
        Verdict verdict = Verdict::GOING;
        while (verdict == Verdict::GOING) {
            if (Interrupt{stop}.is_requested()) return;
            verdict = solver.advance(terms, p);
            if (solver.pass.kind == PassKind::LOAD) solver.load_columns(row_of(job.columns, p), z + p * m);
            if (solver.pass.kind == PassKind::REFLECT) solver.reflect(solver.pass);
            if (solver.pass.kind == PassKind::FIND_PULL) solver.find_pull(solver.slopes);
        }
        solver.report(answers, p, verdict);
        __builtin_memcpy(answers.x + p * n, solver.x, sizeof(double) * n);
    }
}

}  // namespace
