// Gives Python the small call.
#include <optional>

#include "arguments.h"

namespace {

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

// A matrix that all points share, or a stack with one for each of a list of them.
class GivenMatrix {
   public:
    GivenMatrix(nb::handle value, index_t points) {
        auto entries = array_of<const double>(value, "matrix");
        auto stack_axes = (int)entries.ndim() - 2;
        require((stack_axes == 0 || stack_axes == 1) && entries.size() > 0, "matrix");
        rows = (index_t)entries.shape(stack_axes);
        columns = (index_t)entries.shape(stack_axes + 1);
        pitch = stack_axes * rows * columns;
        fits = !stack_axes || (index_t)entries.shape(0) == points;
        data = entries.data();
    }

    const double* of(index_t point) const { return data + point * pitch; }

    index_t rows, columns, pitch;
    bool fits;

   private:
    const double* data;
};

// They come as C, its two limits, the two rules, and the array for the multipliers.
class GivenConstraints {
   public:
    GivenConstraints(nb::handle parts, index_t points, index_t listed)
        : matrix(parts[0], listed),
          lower(parts[1], matrix.rows, listed),
          upper(parts[2], matrix.rows, listed),
          rule(rule_of<ConstraintRule>(parts[3])),
          multiplier_rule(rule_of<QuadraticRule>(parts[4])),
          multipliers(data_of<double>(parts[5], points * matrix.rows, "multipliers")) {}

    bool fit(index_t n) const { return matrix.fits && matrix.columns == n && lower.fits && upper.fits; }
    bool vary() const { return matrix.pitch || lower.pitch || upper.pitch; }

    SmallConstraints of(index_t p) const {
        return {
            matrix.rows, matrix.of(p), lower.of(p), upper.of(p), rule, multiplier_rule, multipliers + p * matrix.rows};
    }

   private:
    GivenMatrix matrix;
    Given lower, upper;
    ConstraintRule rule;
    QuadraticRule multiplier_rule;
    double* multipliers;
};

bool solve(bool is_quadratic, const SmallCall& call, nb::handle rule) {
    return is_quadratic ? run(solvers().minimise_small, call, rule_of<QuadraticRule>(rule))
                        : run(solvers().fit_small, call, rule_of<FitRule>(rule));
}

bool solve(bool is_quadratic, const SmallCall& call, nb::handle rule, const SmallConstraints& constraints) {
    return is_quadratic ? run(solvers().minimise_constrained, call, rule_of<QuadraticRule>(rule), constraints)
                        : run(solvers().fit_constrained, call, rule_of<FitRule>(rule), constraints);
}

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
                      nb::handle given_constraints, nb::handle rule, index_t max_steps, bool single, bool in_lanes,
                      nb::handle x, nb::handle image, nb::handle rest, nb::handle numbers) {
    bool is_one = numbers.is_none();
    index_t points = is_one ? 1 : size_of(numbers[0]);
    index_t listed = !is_one && nb::cast<AnyArray>(numbers[0], false).ndim() == 1 ? points : 0;
    GivenMatrix matrices(matrix, listed);
    index_t m = matrices.rows, n = matrices.columns;
    std::optional<GivenConstraints> constraints;
    if (!given_constraints.is_none()) constraints.emplace(given_constraints, points, listed);
    if (!matrices.fits || (constraints && !constraints->fit(n))) return nb::none();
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
    bool varies = matrices.pitch || (constraints && constraints->vary()) || lower.pitch || upper.pitch ||
                  weights.pitch || total.pitch || ridge.pitch || l1.pitch;
    if (varies) call.sizes.points = 1;
    for (index_t p = 0; p < (varies ? points : 1); ++p) {
        SmallCall own = from_point(call, p);
        own.matrix = matrices.of(p);
        own.lower = lower.of(p);
        own.upper = upper.of(p);
        own.weights = weights.of(p);
        own.total = total.of(p).data;
        own.ridge = ridge.or_zero(p);
        own.l1 = l1.or_zero(p);
        require(is_quadratic ? m == n && own.image : !own.image == !own.rest && (!own.image || own.ridge == 0),
                "image");
        require(!(constraints && own.rest), "rest");
        bool is_certified =
            constraints ? solve(is_quadratic, own, rule, constraints->of(p)) : solve(is_quadratic, own, rule);
        if (!is_certified) return nb::none();
    }
    return is_one ? nb::make_tuple(own_reals[0], own_reals[1], own_reals[2], own_pivots) : nb::borrow(numbers);
}

}  // namespace

void bind_small_call(nb::module_& module) {
    auto none = nb::arg().none();
    module.def("small_call", small_call, nb::arg(), nb::arg(), nb::arg(), none, none, none, nb::arg(), nb::arg(),
               nb::arg(), nb::arg(), nb::arg(), none, none, none);
}
