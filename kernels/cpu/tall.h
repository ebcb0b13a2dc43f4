// Passes over a tall A, or over many long points, that get all that is needed of them from one reading.
#pragma once
#include "buffer.h"
#include "kernels.h"
#include "vectors.h"

namespace {

// Adds A'A to `gram`, and sets the squared lengths of the rows. The strides are in entries, and one of them is one.
template <typename Entry>
void add_gram(const Entry* matrix, Shape shape, Shape strides, double* row_squares, double* gram) {
    constexpr index_t HEIGHT = 2 * PANEL,
                      PITCH = pitch_for(HEIGHT);  // rows that stay in cache while they are multiplied
    index_t n = shape.columns;
    Buffer buffer(n * PITCH);
    Rows columns{buffer.data(), n, PITCH};
    for (index_t top = 0; top < shape.rows; top += HEIGHT) {
        index_t height = fewer(shape.rows - top, HEIGHT);
        const Entry* block = matrix + top * strides.rows;
        if (sizeof(Entry) == sizeof(double) && strides.columns == 1) {
            copy_columns({(const double*)block, height, strides.rows}, n, buffer.data(), PITCH);
        } else {
            for (index_t j = 0; j < n; ++j) {
                double* column = buffer.data() + j * PITCH;
                for (index_t i = 0; i < height; ++i) column[i] = block[i * strides.rows + j * strides.columns];
                fill(column + height, padded(height) - height, 0);
            }
        }
        for_squares_across(columns, height, [&](index_t i, Pack squares) {
            store(row_squares + top + i, squares, (int)fewer<index_t>(height - i, PACK));
        });
        Ahead next;
        if (index_t left = shape.rows - top - height; left > 0 && strides.columns == 1 && strides.rows == n) {
            auto* start = (const char*)(block + height * n);
            index_t bytes = (index_t)sizeof(Entry) * n * fewer(left, HEIGHT);
            index_t steps = (n * n / 2 / PACK / TILE_WIDTH + 1) * (HEIGHT / PACK);
            next = {start, start + bytes, (int)(bytes / Ahead::LINE / steps + 1)};
        }
        add_upper_gram(columns, padded(height), gram, next);
    }
    mirror_upper(gram, n, n);
}

// Gives each z its inv(L) A'z and then its distance from the span of A, and its length. L is the factor of A'A.
inline void reduce_points(const double* columns, const double* factor, const double* z, double* reduced,
                          double* lengths, Sizes sizes) {
    auto [points, m, n] = sizes;
    Buffer buffer((index_t)n * PACK);
    auto* inside = (Pack*)buffer.data();
    for (index_t first = 0; first < points; first += PACK) {
        Rows rows{z + first * m, points - first, m};
        Pack squares = lane_products(rows, {columns, n, m}, m, inside, following(rows, n)), outside = squares;
        for (index_t j = 0; j < n; ++j) {
            Pack entry = inside[j];
            for (index_t i = 0; i < j; ++i) entry -= factor[j * n + i] * inside[i];
            inside[j] = entry / factor[j * n + j];
            outside -= inside[j] * inside[j];
        }
        for (int lane = 0; lane < fewer<index_t>(rows.count, PACK); ++lane) {
            double* out = reduced + (first + lane) * (n + 1);
            for (int j = 0; j < n; ++j) out[j] = inside[j][lane];
            out[n] = sqrt(greater(0.0, outside[lane]));
            lengths[first + lane] = sqrt(squares[lane]);
        }
    }
}

}  // namespace
