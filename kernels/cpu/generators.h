// The CPU's passes over A for ../solvers/least_squares.h and ../solvers/lanes.h, which say what each does.
#pragma once
#include "../solvers/lanes.h"
#include "../solvers/least_squares.h"
#include "buffer.h"
#include "vectors.h"

namespace {

// Sets the padded vector `rest` to z less the padded vector `image`.
inline void subtract_image(const double* z, double* image, index_t m, double* rest) {
    for_each_pack(0, m, [&](index_t i, auto read) { pack_at(rest, i) = read(z) - pack_at(image, i); });
}

// From beyond the cache a pass over A is slow, whereas forming all of G reuses what it reads.
inline bool rows_are_dear(index_t m, index_t n) {
    constexpr index_t CACHED_ENTRIES = 1 << 16;
    return n <= 2 * m && m * n > CACHED_ENTRIES;
}

// Takes padded columns, a panel of their entries at a time.
inline void find_gram(Rows columns, index_t length, double* gram) {
    index_t n = columns.count;
    fill(gram, n * n, 0);
    for (index_t first = 0; first < length; first += 2 * PANEL) {
        add_upper_gram({columns.data + first, n, columns.pitch}, fewer(length - first, 2 * PANEL), gram);
    }
    mirror_upper(gram, n, n);
}

struct Generators {
    Rows columns;
    const double* damping;  // as in the job
    int m;
    double *image, *rest;  // padded
    // If A'z has been found for a pack of points at once, this point's lane of it.
    const double* found_products = nullptr;
    double* gram_store = nullptr;  // room for G, if its rows are dear and the columns are padded
    index_t rows_asked = 0;

    index_t stored_rows() const { return damping ? m - columns.count : m; }

    double length(const double* z) const { return sqrt(dot(z, z, m)); }

    void products(const double* z, double* out) const {
        if (!found_products) return find_products(z, out);
        for (index_t j = 0; j < columns.count; ++j) out[j] = found_products[j * PACK];
    }

    void find_products(const double* z, double* out) const {
        row_products(columns, z, stored_rows(), out);
        if (!damping) return;
        const double* below = z + stored_rows();
        for_each_pack(0, columns.count, [&](index_t j, auto read) { pack_at(out, j) += read(damping) * read(below); });
    }

    // A row of G takes a pass over A. Once those have taken as long as forming all of G would, that is done instead.
    void gram_row(int j, double* out) {
        constexpr int ROWS_FOR_THE_WHOLE = 16;  // times fewer than there are
        index_t n = columns.count;
        if (gram_store && ++rows_asked > n / ROWS_FOR_THE_WHOLE) {
            if (rows_asked == n / ROWS_FOR_THE_WHOLE + 1) find_gram(columns, padded(m), gram_store);
            __builtin_memcpy(out, gram_store + j * n, sizeof(double) * n);
            return;
        }
        row_products(columns, columns[j], stored_rows(), out);
        if (damping) out[j] += damping[j] * damping[j];
    }

    template <typename Used>
    double measure(const double* x, int count, Used used, const double* z, double* pull) const {
        RowSum sum(image, nullptr, stored_rows());
        for (int k = 0; k < count; ++k) sum.add(x[used(k)], columns.data + used(k) * columns.pitch);
        sum.finish();
        if (damping) {
            double* below = image + stored_rows();
            INDEPENDENT for (index_t j = 0; j < columns.count; ++j) below[j] = damping[j] * x[j];
            fill(image + m, padded(m) - m, 0);
        }
        subtract_image(z, image, m, rest);
        find_products(rest, pull);
        return length(rest);
    }

    double terms(int j, const double*) const {
        return dot_of_sizes(columns[j], rest, stored_rows()) +
               (damping ? fabs(damping[j] * rest[stored_rows() + j]) : 0);
    }
};

// A copy of one point's own generators, in padded rows.
class OwnGenerators {
   public:
    OwnGenerators(int n, int m)
        : n(n), m(m), pitch(pitch_for(m)), buffer(n ? n * pitch + 2 * padded(n) : 0), data(buffer.data()) {}

    Rows columns() const { return {data, n, pitch}; }
    double* scale() const { return data + n * pitch; }
    double* diagonal() const { return scale() + padded(n); }

    // `rows` are those of the matrix, and the damping goes below them. Returns what `to_unit_length` does.
    double load_point(const PointMatrices& own, index_t p, index_t rows, const FitRule& rule) {
        copy_columns({row_of(own.matrix, p), rows, n}, n, data, pitch);
        const double* factors = row_of(own.row_factors, p);
        for (int j = 0; j < n && factors; ++j) {
            for_each_pack(0, rows, [&](index_t i, auto read) { pack_at(column(j), i) *= read(factors); });
        }
        for (int j = 0; j < n && rows < m; ++j) {
            fill(column(j) + rows, padded(m) - rows, 0);
            column(j)[rows + j] = entry_of(own.damping, p, 0, 0.0);
        }
        return to_unit_length(*this, n, m, rule, scale(), diagonal());
    }

    double unscaled(int j, index_t i) const { return column(j)[i]; }

    RowSquares find_squares(double* of_generators) const {
        for (int j = 0; j < n; ++j) of_generators[j] = dot(column(j), column(j), padded(m));
        Pack least = splat(infinity()), most{};
        for_squares_across(columns(), m, [&](index_t, Pack squares) {
            least = squares > 0 ? lesser(squares, least) : least;
            most = greater(squares, most);
        });
        return {-greatest_lane(-least)[0], greatest_lane(most)[0]};
    }

    void rescale(const double* factors) const {
        for (int j = 0; j < n; ++j) {
            double factor = factors[j];
            FOR_PACKS(i, m) pack_at(column(j), i) *= factor;
        }
    }

   private:
    double* column(int j) const { return data + j * pitch; }

    int n, m;
    index_t pitch;
    Buffer buffer;
    double* data;
};

// One group of points for the lanes.
struct LanePoints {
    Rows columns;
    Rows z;  // from the group's first to the last of the call
    int m;
    index_t fitted_rows;
    double *image, *rest;  // the answers' rows for the group, or null
    double* work;          // PACK + 1 padded vectors

    bool wants_rest() const { return image || fitted_rows < m; }

    Pack products(Pack* b) const { return lane_products(z, columns, m, b, following(z, columns.count)); }

    LaneSquares measure(const Pack* x, Pack* pull) const {
        index_t pitch = pitch_for(m), count = fewer<index_t>(z.count, PACK);
        double* own_image = work + PACK * pitch;
        Pack fitted{};
        for (int lane = 0; lane < count; ++lane) {
            double* own_rest = work + lane * pitch;
            RowSum sum(own_image, nullptr, m);
            for (int j = 0; j < columns.count; ++j) sum.add(x[j][lane], columns[j]);
            sum.finish();
            subtract_image(z[lane], own_image, m, own_rest);
            if (fitted_rows < m) fitted[lane] = dot(own_rest, own_rest, fitted_rows);
            if (image) {
                __builtin_memcpy(image + (index_t)lane * m, own_image, sizeof(double) * m);
                __builtin_memcpy(rest + (index_t)lane * m, own_rest, sizeof(double) * m);
            }
        }
        Pack squares = lane_products({work, count, pitch}, columns, m, pull, {});
        return {squares, fitted_rows < m ? fitted : squares};
    }
};

}  // namespace
