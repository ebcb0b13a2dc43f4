// Gives Python the per-point solvers and the small call.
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

// An argument of a small call that is None, a float, or an array that broadcasts to one vector or to one for each
// point.
class Given {
   public:
    // Only a number will do if the vector has no length. `points` is zero if they are not along one axis.
    Given(nb::handle value, index_t length, index_t points) {
        if (value.is_none()) return;
        if (nb::try_cast(value, number, false)) {
            numbers = {&number, 0};
            return;
        }
        auto array = array_of<const double>(value, "terms");
        auto axes = (int)array.ndim(), entry_axes = length > 0 ? 1 : 0;
        auto entries = (index_t)(axes && entry_axes ? array.shape(axes - 1) : 1);
        bool is_own = points > 0 && axes == entry_axes + 1 && (index_t)array.shape(0) == points;
        fits = (axes <= entry_axes || is_own) && (entries == 1 || entries == length);
        if (fits) numbers = {array.data(), entries > 1};
        if (is_own) pitch = entries;
    }
    Given(const Given&) = delete;
    Given& operator=(const Given&) = delete;

    Numbers of(index_t point) const { return {numbers.data ? numbers.data + point * pitch : nullptr, numbers.stride}; }
    double or_zero(index_t point) const { return numbers.data ? *of(point).data : 0; }

    index_t pitch = 0;
    bool fits = true;

   private:
    Numbers numbers{};
    double number = 0;
};

// Moves the points and their answers on.
SmallCall from_point(SmallCall call, index_t p) {
    call.z += p * call.sizes.m;
    call.start.data = row_of(call.start, p);
    call.x += p * call.sizes.n;
    if (call.image) call.image += p * call.sizes.m;
    if (call.rest) call.rest += p * call.sizes.m;
    call.objective += p;
    call.residual += p;
    call.distance += p;
    call.pivots += p;
    return call;
}

// `terms` are None, or the arrays of a Statement. `numbers` are the arrays for the objectives, the residuals, the
// distances and the pivots, or None for one point. Returns them, or that point's, if every point is certified.
nb::object small_call(bool is_quadratic, nb::handle matrix, nb::handle z, nb::handle start, nb::handle terms,
                      nb::handle rule, index_t max_steps, bool single, bool in_lanes, nb::handle x, nb::handle image,
                      nb::handle rest, nb::handle numbers) {
    auto entries = array_of<const double>(matrix, "matrix");
    auto stack_axes = (int)entries.ndim() - 2;
    require((stack_axes == 0 || stack_axes == 1) && entries.size() > 0, "matrix");
    bool is_one = numbers.is_none();
    index_t points = is_one ? 1 : size_of(numbers[0]);
    auto m = (index_t)entries.shape(stack_axes), n = (index_t)entries.shape(stack_axes + 1);
    index_t listed = !is_one && nb::cast<AnyArray>(numbers[0], false).ndim() == 1 ? points : 0;
    if (stack_axes && (index_t)entries.shape(0) != listed) return nb::none();
    double own_reals[3] = {};
    index_t own_pivots = 0;
    auto reals = [&](int place) {
        return is_one ? own_reals + place : data_of<double>(numbers[place], points, "numbers");
    };
    auto term = [&](int place) -> nb::object { return terms.is_none() ? nb::none() : nb::object(terms[place]); };
    Given lower(term(0), n, listed), upper(term(1), n, listed), weights(term(2), m, listed), total(term(3), 0, listed),
        ridge(term(4), 0, listed), l1(term(5), 0, listed);
    if (!(lower.fits && upper.fits && weights.fits && total.fits && ridge.fits && l1.fits)) return nb::none();
    SmallCall call{.sizes = checked_sizes(points, m, n),
                   .z = data_of<const double>(z, points * m, "z"),
                   .start = start.is_none() ? PerPoint{} : per_point_of(start, points, n, "start"),
                   .max_steps = max_steps,
                   .single = single,
                   .in_lanes = in_lanes,
                   .x = data_of<double>(x, points * n, "x"),
                   .image = image.is_none() ? nullptr : data_of<double>(image, points * m, "image"),
                   .rest = rest.is_none() ? nullptr : data_of<double>(rest, points * m, "rest"),
                   .objective = reals(0),
                   .residual = reals(1),
                   .distance = reals(2),
                   .pivots = is_one ? &own_pivots : data_of<index_t>(numbers[3], points, "numbers")};
    bool varies = stack_axes || lower.pitch || upper.pitch || weights.pitch || total.pitch || ridge.pitch || l1.pitch;
    if (varies) call.sizes.points = 1;
    for (index_t p = 0; p < (varies ? points : 1); ++p) {
        SmallCall own = from_point(call, p);
        own.matrix = entries.data() + stack_axes * p * m * n;
        own.lower = lower.of(p);
        own.upper = upper.of(p);
        own.weights = weights.of(p);
        own.total = total.of(p).data;
        own.ridge = ridge.or_zero(p);
        own.l1 = l1.or_zero(p);
        require(is_quadratic ? m == n && own.image : !own.image == !own.rest && (!own.image || own.ridge == 0),
                "image");
        bool is_certified = is_quadratic ? run(solvers().minimise_small, own, rule_of<QuadraticRule>(rule))
                                         : run(solvers().fit_small, own, rule_of<FitRule>(rule));
        if (!is_certified) return nb::none();
    }
    return is_one ? nb::make_tuple(own_reals[0], own_reals[1], own_reals[2], own_pivots) : nb::borrow(numbers);
}

}  // namespace

void bind_solvers(nb::module_& module) {
    module.def("active_set", active_set);
    module.def("quadratic_active_set", quadratic_active_set);
    module.def("qr_active_set", qr_active_set);
    auto none = nb::arg().none();
    module.def("small_call", small_call, nb::arg(), nb::arg(), nb::arg(), none, none, nb::arg(), nb::arg(), nb::arg(),
               nb::arg(), nb::arg(), none, none, none);
}
