// Gives Python the fused steps and the other passes over memory.
#include "arguments.h"
#include "pooling.h"
#include "sparse.h"

namespace {

// Calls work(Real{}, its passes) for the type of an array, which is float64 or float32.
template <typename Work>
void by_type(nb::handle array, Work work) {
    if (holds_type<float>(array)) work(float{}, passes().singles);
    else work(double{}, passes().doubles);
}

Box box_of(nb::handle box, index_t size) {
    if (box.is_none()) return {};
    return {Record{box}.array<const double>("lower", size), Record{box}.array<const double>("upper", size)};
}

void picard_step(nb::handle given, nb::handle scale, bool tuned, nb::handle box) {
    Record state{given};
    Shape shape = state.shape("x");
    index_t size = shape.rows * shape.columns;
    by_type(given.attr("direction"), [&](auto zero, const auto& typed) {
        using Real = decltype(zero);
        PicardState<Real> read{state.array<double>("x", size),
                               state.array<double>("gradient", size),
                               state.array<Real>("direction", size),
                               state.array<const Real>("curvature", size),
                               state.array<double>("control", 3 * shape.rows),
                               state.array<double>("gap", shape.rows)};
        run(typed.picard_step, read, data_of<const double>(scale, shape.columns, "scale"), tuned, box_of(box, size),
            shape);
    });
}

void picard2_step(nb::handle given, nb::handle solved, double shift, double relaxation, nb::handle box) {
    Record state{given};
    Shape shape = state.shape("u");
    index_t size = shape.rows * shape.columns;
    by_type(solved, [&](auto zero, const auto& typed) {
        using Real = decltype(zero);
        Picard2State<Real> read{state.array<double>("u", size), state.array<const double>("anchor", size),
                                state.array<const double>("gradient", size), state.array<Real>("rhs", size),
                                state.array<double>("gap", shape.rows)};
        run(typed.picard2_step, read, data_of<const Real>(solved, size, "solved"), shift, relaxation, box_of(box, size),
            shape);
    });
}

void newton_step(nb::handle given, nb::handle x, nb::handle gradient, nb::handle slack, nb::handle box) {
    Record state{given};
    Shape shape = state.shape("u");
    index_t size = shape.rows * shape.columns;
    by_type(x, [&](auto zero, const auto& typed) {
        using Real = decltype(zero);
        NewtonState<Real> read{state.array<bool>("face", size), state.array<Real>("u", size),
                               state.array<double>("gap", shape.rows)};
        run(typed.newton_step, read, data_of<const Real>(x, size, "x"), data_of<const Real>(gradient, size, "gradient"),
            data_of<const Real>(slack, 2 * shape.rows, "slack"), box_of(box, size), shape);
    });
}

void kkt_residual(nb::handle x, nb::handle gradient, nb::handle residual, nb::handle box) {
    Shape shape = shape_of(x, "x");
    index_t size = shape.rows * shape.columns;
    by_type(x, [&](auto zero, const auto& typed) {
        using Real = decltype(zero);
        run(typed.kkt_residual, data_of<const Real>(x, size, "x"), data_of<const Real>(gradient, size, "gradient"),
            data_of<double>(residual, shape.rows, "residual"), box_of(box, size), shape);
    });
}

nb::tuple tally(nb::handle gap, nb::handle aim, nb::handle done) {
    auto [points, shares] = shape_of(gap, "gap");
    double summary[2];
    passes().tally(data_of<const double>(gap, points * shares, "gap"), data_of<const double>(aim, points, "aim"),
                   data_of<bool>(done, points, "done"), summary, points, shares);
    return nb::make_tuple(summary[0], summary[1]);
}

// Calls work(entries, shape, passes) for a matrix of either type.
template <typename Work>
void with_matrix(nb::handle matrix, Work work) {
    Shape shape = shape_of(matrix, "matrix");
    by_type(matrix, [&](auto zero, const auto& typed) {
        work(data_of<const decltype(zero)>(matrix, shape.rows * shape.columns, "matrix"), shape, typed);
    });
}

// The vectors are in float64, or else in the type of the matrix.
void add_gradient(nb::handle matrix, nb::handle x, nb::handle z, nb::handle image, nb::handle out) {
    with_matrix(matrix, [&](auto* entries, Shape shape, const auto& typed) {
        auto add = [&](auto kernel, auto zero) {
            using Real = decltype(zero);
            run(kernel, entries, shape, data_of<const Real>(x, shape.columns, "x"),
                data_of<const Real>(z, shape.rows, "z"), data_of<Real>(image, shape.rows, "image"),
                data_of<Real>(out, shape.columns, "out"));
        };
        if (holds_type<double>(x)) add(typed.add_wide_gradient, double{});
        else add(typed.add_gradient, std::decay_t<decltype(*entries)>{});
    });
}

void add_rows(nb::handle matrix, nb::handle weights, nb::handle out) {
    with_matrix(matrix, [&](auto* entries, Shape shape, const auto& typed) {
        run(typed.add_rows, entries, shape, data_of<const double>(weights, shape.rows, "weights"),
            data_of<double>(out, shape.columns, "out"));
    });
}

void row_dots(nb::handle matrix, nb::handle vector, nb::handle out) {
    with_matrix(matrix, [&](auto* entries, Shape shape, const auto& typed) {
        run(typed.row_dots, entries, shape, data_of<const double>(vector, shape.columns, "vector"),
            data_of<double>(out, shape.rows, "out"));
    });
}

void add_squares(nb::handle matrix, nb::handle of_rows, nb::handle of_columns) {
    with_matrix(matrix, [&](auto* entries, Shape shape, const auto& typed) {
        run(typed.add_squares, entries, shape, data_of<double>(of_rows, shape.rows, "of_rows"),
            data_of<double>(of_columns, shape.columns, "of_columns"));
    });
}

// The matrix may have any strides.
void add_gram(nb::handle matrix, nb::handle row_squares, nb::handle gram) {
    Shape shape = shape_of(matrix, "matrix");
    by_type(matrix, [&](auto zero, const auto& typed) {
        auto entries = nb::cast<nb::ndarray<const decltype(zero), nb::device::cpu>>(matrix, false);
        require(is_aligned(entries.data()), "matrix");
        run(typed.add_gram, entries.data(), shape, Shape{entries.stride(0), entries.stride(1)},
            data_of<double>(row_squares, shape.rows, "row_squares"),
            data_of<double>(gram, shape.columns * shape.columns, "gram"));
    });
}

void reduce_points(nb::handle columns, nb::handle factor, nb::handle z, nb::handle reduced, nb::handle lengths) {
    auto [n, m] = shape_of(columns, "columns");
    index_t points = size_of(lengths);
    require(n > 0, "columns");
    run(passes().reduce_points, data_of<const double>(columns, n * m, "columns"),
        data_of<const double>(factor, n * n, "factor"), data_of<const double>(z, points * m, "z"),
        data_of<double>(reduced, points * (n + 1), "reduced"), data_of<double>(lengths, points, "lengths"),
        checked_sizes(points, m, n));
}

void solve_faces(nb::handle grams, nb::handle faces, nb::handle rows, nb::handle out) {
    auto [points, n] = shape_of(rows, "rows");
    PerPoint matrices = per_point_of(grams, points, n * n, "grams");
    require(matrices.data || !points || !n, "grams");
    run(passes().solve_faces, matrices, data_of<const bool>(faces, points * n, "faces"),
        data_of<const double>(rows, points * n, "rows"), data_of<double>(out, points * n, "out"),
        checked_sizes(points, n, n));
}

bool factor_lower(nb::handle matrix) {
    index_t n = shape_of(matrix, "matrix").rows;
    return run(passes().factor_lower, data_of<double>(matrix, n * n, "matrix"), checked_sizes(1, n, n).n);
}

void substitute(nb::handle lower, nb::handle rows, bool goes_back) {
    Shape shape = shape_of(rows, "rows");
    run(passes().substitute, data_of<const double>(lower, shape.columns * shape.columns, "lower"),
        data_of<double>(rows, shape.rows * shape.columns, "rows"), shape, goes_back);
}

void are_definite(nb::handle stack, index_t n, nb::handle shifts, nb::handle out) {
    index_t points = size_of(out);
    require(n >= 0, "n");
    run(passes().are_definite, data_of<const double>(stack, points * n * n, "stack"),
        data_of<const double>(shifts, points, "shifts"), data_of<bool>(out, points, "out"),
        checked_sizes(points, n, n));
}

// Copies the lower triangle of a block of a square matrix.
void gather_lower(nb::handle matrix, nb::handle index, nb::handle block) {
    index_t n = shape_of(matrix, "matrix").rows, size = size_of(index);
    const auto* places = data_of<const index_t>(index, size, "index");
    for (index_t i = 0; i < size; ++i) require(places[i] >= 0 && places[i] < n, "index");
    by_type(matrix, [&](auto zero, const auto&) {
        using Real = decltype(zero);
        const auto* entries = data_of<const Real>(matrix, n * n, "matrix");
        auto* out = data_of<Real>(block, size * size, "block");
        run([=] {
            for (index_t i = 0; i < size; ++i) {
                for (index_t j = 0; j <= i; ++j) out[i * size + j] = entries[places[i] * n + places[j]];
            }
        });
    });
}

// Calls work(csr, lines) for one of SciPy's compressed matrices. Its indices must have been checked.
template <typename Work>
void with_csr(nb::handle matrix, Work work) {
    Record parts{matrix};
    index_t lines = size_of(matrix.attr("indptr")) - 1, stored = size_of(matrix.attr("data"));
    auto read = [&](auto zero) {
        using Index = decltype(zero);
        Csr<Index> csr{parts.array<const Index>("indptr", lines + 1), parts.array<const Index>("indices", stored),
                       parts.array<const double>("data", stored)};
        require(lines >= 0 && csr.starts[lines] <= stored, "indptr");
        work(csr, lines);
    };
    if (holds_type<int>(matrix.attr("indptr"))) read(int{});
    else read(index_t{});
}

index_t width_of(nb::handle sparse) { return nb::cast<index_t>(sparse.attr("shape")[1]); }

Products products_of(nb::handle vectors, nb::handle out, index_t first, index_t last) {
    auto [count, length] = shape_of(vectors, "vectors");
    index_t out_length = shape_of(out, "out").columns;
    require(first >= 0 && last <= out_length, "last");
    return {data_of<const double>(vectors, count * length, "vectors"),
            data_of<double>(out, count * out_length, "out"),
            count,
            length,
            out_length,
            first,
            last};
}

void csr_products(nb::handle matrix, nb::handle vectors, nb::handle out, index_t first, index_t last) {
    Products products = products_of(vectors, out, first, last);
    with_csr(matrix, [&](auto csr, index_t rows) {
        require(rows == products.out_length && width_of(matrix) == products.length, "matrix");
        if constexpr (std::is_same_v<decltype(csr), Csr<int>>) run(passes().short_csr_products, csr, products);
        else run(passes().long_csr_products, csr, products);
    });
}

void diagonal_products(nb::handle entries, nb::handle offsets, nb::handle shifts, nb::handle vectors, nb::handle out,
                       index_t first, index_t last) {
    Shape shape = shape_of(entries, "entries");
    Diagonals diagonals{data_of<const double>(entries, shape.rows * shape.columns, "entries"), shape,
                        data_of<const index_t>(offsets, shape.rows, "offsets"),
                        data_of<const index_t>(shifts, shape.rows, "shifts")};
    run(passes().diagonal_products, diagonals, products_of(vectors, out, first, last));
}

// Takes the transpose of a matrix, and marks the diagonals that hold any of its entries.
void mark_diagonals(nb::handle columns, nb::handle marks) {
    with_csr(columns, [&](auto csr, index_t n) {
        auto* out = data_of<bool>(marks, n + width_of(columns), "marks");
        run([=] { for_each_entry(csr, n, [=](index_t, index_t diagonal, double) { out[diagonal] = true; }); });
    });
}

// `places` says in which row of `entries` each diagonal goes.
void fill_diagonals(nb::handle columns, nb::handle places, nb::handle entries) {
    with_csr(columns, [&](auto csr, index_t n) {
        const auto* rows = data_of<const index_t>(places, n + width_of(columns), "places");
        auto* out = data_of<double>(entries, shape_of(entries, "entries").rows * n, "entries");
        run([=] {
            for_each_entry(csr, n,
                           [=](index_t j, index_t diagonal, double value) { out[rows[diagonal] * n + j] = value; });
        });
    });
}

// Its indices must have been checked.
OrderedMatrix ordered_of(Record ordered, int& n) {
    index_t size = size_of(ordered.record.attr("order")), stored = size_of(ordered.record.attr("values"));
    n = checked_sizes(1, size, size).n;
    Csr<index_t> matrix{ordered.array<const index_t>("starts", size + 1),
                        ordered.array<const index_t>("columns", stored), ordered.array<const double>("values", stored)};
    require(matrix.starts[n] <= stored, "starts");
    return {matrix, ordered.array<const index_t>("order", n), ordered.array<const index_t>("places", n)};
}

// Adds to `counts` the entries in each column of the factor. Returns false if they are too many.
bool count_factor_entries(nb::handle given, index_t most_entries, nb::handle counts) {
    int n;
    OrderedMatrix ordered = ordered_of({given}, n);
    auto* out = data_of<index_t>(counts, n, "counts");
    return run([=] { return for_each_factor_entry(ordered, n, most_entries, [=](int, int j) { ++out[j]; }); });
}

// `ends` says where each column starts, and is moved to where it ends.
void list_factor_rows(nb::handle given, nb::handle ends, nb::handle rows) {
    int n;
    OrderedMatrix ordered = ordered_of({given}, n);
    index_t entries = size_of(rows);
    auto* next = data_of<index_t>(ends, n, "ends");
    auto* out = data_of<int>(rows, entries, "rows");
    run([=] { for_each_factor_entry(ordered, n, entries, [=](int row, int j) { out[next[j]++] = row; }); });
}

SparseFactor sparse_factor_of(Record factor, int n) {
    const auto* starts = factor.array<const index_t>("starts", n + 1LL);
    return {n, starts, factor.array<const int>("rows", starts[n]), factor.array<double>("values", starts[n])};
}

bool factor_sparse(nb::handle given, nb::handle shifts, nb::handle face, nb::handle factor) {
    int n;
    OrderedMatrix ordered = ordered_of({given}, n);
    index_t generators = size_of(shifts);
    Shifted shifted{generators, data_of<const double>(shifts, generators, "shifts"),
                    face.is_none() ? nullptr : data_of<const bool>(face, generators, "face")};
    return run(passes().factor_sparse, ordered, shifted, sparse_factor_of({factor}, n));
}

void solve_sparse(nb::handle given, nb::handle rows) {
    auto [count, n] = shape_of(rows, "rows");
    SparseFactor factor = sparse_factor_of({given}, checked_sizes(count, n, n).n);
    auto* vectors = data_of<double>(rows, count * n, "rows");
    for (index_t k = 0; k < count; ++k) run(passes().solve_sparse, factor, vectors + k * n);
}

Band band_of(nb::handle band) {
    auto [n, width] = shape_of(band, "band");
    require(width > 0, "band");
    return {data_of<double>(band, n * width, "band"), n, width};
}

bool factor_narrow_band(nb::handle band) { return run(factor_band, band_of(band)); }

void solve_narrow_band(nb::handle band, nb::handle rows) {
    Band factor = band_of(band);
    index_t count = shape_of(rows, "rows").rows;
    auto* vectors = data_of<double>(rows, count * factor.n, "rows");
    run([=] {
        for (index_t k = 0; k < count; ++k) solve_band(factor, vectors + k * factor.n);
    });
}

void solve_tridiagonal(double shift, double factor, nb::handle rows) {
    Shape shape = shape_of(rows, "rows");
    run(passes().solve_tridiagonal, shift, factor, data_of<double>(rows, shape.rows * shape.columns, "rows"), shape);
}

// Returns whether the fit is finite.
bool pool_rows(nb::handle y, nb::handle weights, double sign, nb::handle fit) {
    index_t count = shape_of(y, "y").rows, m = shape_of(y, "y").columns;
    const auto* values = data_of<const double>(y, count * m, "y");
    PerPoint masses = per_point_of(weights, count, m, "weights");
    auto* out = data_of<double>(fit, count * m, "fit");
    return run([=] {
        Pooling pooling(m, sign);
        bool finite = true;
        for (index_t k = 0; k < count; ++k) {
            finite &= masses.data ? pooling.fit<true>(values + k * m, row_of(masses, k), out + k * m)
                                  : pooling.fit<false>(values + k * m, nullptr, out + k * m);
        }
        return finite;
    });
}

bool pool_at_seam(nb::handle weights, double sign, nb::handle fit, index_t seam, index_t end) {
    index_t m = size_of(fit);
    require(seam > 0 && seam < end && end <= m, "seam");
    return run(pool_seam, optional_data_of<const double>(weights, m, "weights"), sign, data_of<double>(fit, m, "fit"),
               seam, end);
}

}  // namespace

void bind_passes(nb::module_& module) {
    auto given = nb::arg();
    auto box = nb::arg().none();
    module.def("picard_step", picard_step, given, given, given, box);
    module.def("picard2_step", picard2_step, given, given, given, given, box);
    module.def("newton_step", newton_step, given, given, given, given, box);
    module.def("kkt_residual", kkt_residual, given, given, given, box);
    module.def("tally", tally);
    module.def("add_gradient", add_gradient);
    module.def("add_rows", add_rows);
    module.def("row_dots", row_dots);
    module.def("add_squares", add_squares);
    module.def("add_gram", add_gram);
    module.def("reduce_points", reduce_points);
    module.def("solve_faces", solve_faces);
    module.def("factor_lower", factor_lower);
    module.def("substitute", substitute);
    module.def("are_definite", are_definite);
    module.def("gather_lower", gather_lower);
    module.def("csr_products", csr_products);
    module.def("diagonal_products", diagonal_products);
    module.def("mark_diagonals", mark_diagonals);
    module.def("fill_diagonals", fill_diagonals);
    module.def("count_factor_entries", count_factor_entries);
    module.def("list_factor_rows", list_factor_rows);
    module.def("factor_sparse", factor_sparse, given, given, nb::arg().none(), given);
    module.def("solve_sparse", solve_sparse);
    module.def("factor_narrow_band", factor_narrow_band);
    module.def("solve_narrow_band", solve_narrow_band);
    module.def("solve_tridiagonal", solve_tridiagonal);
    module.def("pool_rows", pool_rows);
    module.def("pool_seam", pool_at_seam);
}
