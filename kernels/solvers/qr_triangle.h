// Keeps the face's generators in a triangle by reflections, and follows the rounding that those leave in each row.
//
// A sum is a first row that must be met exactly. It is used to eliminate the face's first generator, its leader, from
// the other rows, which is what a reflection comes to as a row's weight grows without limit.
#pragma once
#include "qr_work.h"

// Each device has its own QRMatrix, and its own passes over it.
#ifdef __CUDACC__
#include "../cuda/qr_passes.cuh"
#else
#include "../cpu/qr_passes.h"
#endif

namespace {

// What the triangle keeps between two pieces of work. It starts as zeros.
struct TriangleProgress {
    Pass pass;
    bool must_load, by_pairs;
    int in_triangle;
};

struct Triangle : QRMatrix, TriangleProgress {
    static constexpr double PIVOT_GROWTH = 4;  // a generator with so many times the leader's summand takes its place

    const double *lengths = nullptr, *generator_sizes = nullptr;  // as in QRJob

    DEVICE Triangle(const QRMatrix& matrix, const TriangleProgress& progress)
        : QRMatrix(matrix), TriangleProgress(progress) {}

    // The distance of a column from the face's span.
    DEVICE double height_of(int j) const { return column_length(j, size, m); }

    // The shortest generator leads, since taking it out of the others then changes them least.
    DEVICE double shortness(int j) const { return lengths[j] != 0 ? summand(j) : infinity(); }

    DEVICE bool may_lead() const {
        Best greatest{0, 0};
        FOR_THREADS(k, size) greatest.offer(shortness((int)members[k]), 0);
        return team_max(greatest) <= PIVOT_GROWTH * shortness((int)members[0]);
    }

    DEVICE void swap_members(int first, int second) {
        team_sync();
        if (team_rank() == 0) exchange(members[first], members[second]);
        team_sync();
    }

    DEVICE void begin_loading(const double* row_sizes) {
        if (has_total()) {
            Best shortest{0, -1};
            FOR_THREADS(k, size) shortest.offer(shortness((int)members[k]), k);
            swap_members(0, team_best(shortest).index);
            // Two roundings of the sum are no gap. They may be large beside Ax, if zero generators make up most of it.
            double noise, gap = sum_gap(noise);
            if (team_rank() == 0) at(0, n) = 2 * sqrt((double)n) * fabs(gap) > noise ? gap : 0;
        }
        FOR_THREADS(i, m - has_total()) row_squares()[has_total() + i] = row_sizes[i] * row_sizes[i];
        pass.kind = PassKind::LOAD;
        in_triangle = has_total();
        must_load = by_pairs = false;
    }

    // The row, from `first` to before `last`, in which column j is largest.
    DEVICE int largest_row(int j, int first, int last) const {
        Best largest{0, -1};
        FOR_THREADS(i, last - first) largest.offer(fabs(at(first + i, j)), i);
        return first + team_best(largest).index;
    }

    // The largest entry goes first, or else the reflection would spread a heavy row's rounding over the light ones.
    // If members are waiting, the one with the largest entry in that row goes first, for the same reason.
    DEVICE void pivot(int first, int last) {
        int row = largest_row((int)members[first], first, last);
        if (!by_pairs && size - first > 1) {
            Best largest{0, -1};
            FOR_THREADS(k, size - first) largest.offer(fabs(at(row, members[first + k])), k);
            swap_members(first, first + team_best(largest).index);
            row = largest_row((int)members[first], first, last);
        }
        if (row == first) return;
        team_sync();
        FOR_THREADS(j, n + 1) exchange(at(first, j), at(row, j));
        if (team_rank() == 0) exchange(row_squares()[first], row_squares()[row]);
        team_sync();
    }

    // Those that follow a generator that has left have only one entry to lose.
    DEVICE void begin_reflection() {
        int first = in_triangle, last = by_pairs ? first + 2 : m;
        pivot(first, last);
        int j = (int)members[first];
        double top = at(first, j), height = -copysign(column_length(j, first, last), top);
        pass = {PassKind::REFLECT, j, first, last, top - height, height};
    }

    // A reflection mixes the rows' roundings as it mixes the rows. They are independent, so their squares add.
    DEVICE void end_reflection() {
        int first = pass.first, count = pass.last - first, j = pass.column;
        double *squares = row_squares() + first, to_share = -1 / (2 * pass.height * pass.top), mixed = 0;
        if (team_rank() == 0) at(first, j) = pass.top;
        FOR_THREADS(i, count) mixed += at(first + i, j) * at(first + i, j) * squares[i];
        mixed = team_sum(mixed) * to_share;
        INDEPENDENT FOR_THREADS(i, count) {
            double share = at(first + i, j) * at(first + i, j) * to_share, own = squares[i];
            squares[i] = (1 - 2 * share) * (1 - 2 * share) * own + 4 * share * fabs(mixed - share * own);
            at(first + i, j) = 0;
        }
        if (team_rank() == 0) at(first, j) = pass.height;
        ++in_triangle;
        team_sync();
    }

    DEVICE void enter(int j) {
        team_sync();
        if (team_rank() == 0) members[size] = j;
        ++size;
        by_pairs = false;
        team_sync();
    }

    // With a sum, the caller must not let the face stay empty.
    DEVICE void leave(int position) {
        remove(position);
        in_triangle = position;
        by_pairs = true;
        if (!has_total() || position || !size) return;
        must_load = !may_lead();
        if (must_load) return;
        int next = (int)members[0];  // a fresh copy would round differently each time, and the method could then cycle
        double ratio = at(1, next) / at(0, next);
        team_sync();
        FOR_THREADS(j, n + 1) at(1, j) = j == next ? 0 : at(1, j) - ratio * at(0, j);
        in_triangle = 1;
    }
};

}  // namespace
