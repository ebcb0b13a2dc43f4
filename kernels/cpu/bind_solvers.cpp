// Gives Python the per-point solvers.
#include "arguments.h"

namespace {

PointTerms terms_of(Record terms, Sizes sizes) {
    auto [points, m, n] = sizes;
    PointTerms read{terms.per_point("lower", points, n), terms.per_point("upper", points, n),
                    terms.per_point("linear", points, n), terms.per_point("summands", points, n),
                    terms.per_point("total", points, 1)};
    require(!read.summands.data == !read.total.data, "summands");
    return read;
}

Coefficients coefficients_of(Record answers, Sizes sizes) {
    return {answers.array<double>("x", sizes.points * sizes.n), answers.array<bool>("finished", sizes.points),
            answers.array<index_t>("pivots", sizes.points)};
}

// Those of a call that has some generators and some points.
Sizes sizes_of(Record answers, index_t m) {
    auto [points, n] = answers.shape("x");
    require(n > 0 && m > 0, "x");
    return checked_sizes(points, m, n);
}

const bool* flag_of(nb::handle stop) { return data_of<const bool>(stop, 1, "stop"); }

void active_set(nb::handle given_job, nb::handle rule, nb::handle terms, nb::handle given_own, nb::handle z,
                nb::handle given_answers, nb::handle stop) {
    Record job{given_job}, own{given_own}, answers{given_answers};
    Sizes sizes = sizes_of(answers, shape_of(z, "z").columns);
    index_t points = sizes.points, m = sizes.m, n = sizes.n, rows = job.number<index_t>("rows");
    PointMatrices matrices{{}, {}, own.per_point("damping", points, 1)};
    matrices.matrix = own.per_point("matrix", points, own_rows(matrices, rows, m) * n);
    matrices.row_factors = own.per_point("row_factors", points, own_rows(matrices, rows, m));
    const auto* damping = job.optional<const double>("damping", n);
    index_t stored_rows = damping ? m - n : m;
    FitCall call{.job = {job.optional<const double>("columns", n * stored_rows), job.optional<const double>("scale", n),
                         job.optional<const double>("diagonal", n), job.optional<const double>("gram", n * n),
                         job.optional<const double>("whole", n * n), damping, job.number<index_t>("most_members"), rows,
                         job.number<index_t>("max_steps"), job.number<bool>("warm"), job.number<bool>("single"),
                         job.number<bool>("in_lanes")},
                 .rule = rule_of<FitRule>(rule),
                 .terms = terms_of({terms}, sizes),
                 .own = matrices,
                 .z = data_of<const double>(z, points * m, "z"),
                 .answers = {answers.array<double>("x", points * n), answers.optional<double>("image", points * m),
                             answers.optional<double>("rest", points * m), answers.array<double>("distance", points),
                             answers.array<double>("residual", points), answers.array<bool>("certified", points),
                             answers.array<index_t>("pivots", points)},
                 .sizes = sizes,
                 .column_pitch = stored_rows,
                 .stop = flag_of(stop)};
    require(matrices.damping.data ? rows > 0 && rows + n == m : rows >= 0 && rows <= m, "rows");
    require(call.own.matrix.data ? !call.job.gram && !call.job.whole : call.job.columns && call.job.scale, "columns");
    require(!damping || (stored_rows > 0 && !call.job.in_lanes && !call.own.matrix.data), "damping");
    require(call.job.most_members > 0, "most_members");
    require(!call.answers.image == !call.answers.rest, "rest");
    run(solvers().fit_points, call);
}

void quadratic_active_set(nb::handle given_job, nb::handle terms, nb::handle answers, nb::handle stop) {
    Record job{given_job};
    Sizes sizes = sizes_of({answers}, 1);
    index_t points = sizes.points, n = sizes.n;
    QuadraticJob read{job.needed_per_point("gram", points, n * n),
                      job.needed_per_point("scale", points, n),
                      job.needed_per_point("floor", points, 1),
                      job.needed_per_point("norm", points, 1),
                      job.needed_per_point("noise", points, 1),
                      job.needed_per_point("reach", points, 1),
                      job.per_point("below_zero", points, n),
                      job.optional<const double>("whole", n * n),
                      job.number<index_t>("max_steps"),
                      job.number<bool>("warm")};
    run(solvers().minimise_points, read, terms_of({terms}, sizes), coefficients_of({answers}, sizes), sizes,
        flag_of(stop));
}

void qr_active_set(nb::handle given_job, nb::handle rule, nb::handle terms, nb::handle z, nb::handle answers,
                   nb::handle stop) {
    Record job{given_job};
    Sizes sizes = sizes_of({answers}, shape_of(z, "z").columns);
    QRJob read{job.needed_per_point("columns", sizes.points, (index_t)sizes.n * sizes.m),
               job.needed_per_point("lengths", sizes.points, sizes.n),
               job.needed_per_point("row_sizes", sizes.points, sizes.m),
               job.needed_per_point("generator_sizes", sizes.points, sizes.n),
               job.array<const double>("priority", sizes.n),
               job.number<index_t>("max_steps")};
    run(solvers().fit_points_by_qr, read, rule_of<QRRule>(rule), terms_of({terms}, sizes),
        data_of<const double>(z, sizes.points * sizes.m, "z"), coefficients_of({answers}, sizes), sizes, flag_of(stop));
}

}  // namespace

void bind_solvers(nb::module_& module) {
    module.def("active_set", active_set);
    module.def("quadratic_active_set", quadratic_active_set);
    module.def("qr_active_set", qr_active_set);
}
