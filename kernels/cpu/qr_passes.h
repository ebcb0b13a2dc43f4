// The CPU's passes over the QR method's matrix. ../solvers/qr_work.h says what each does.
#pragma once
#include "../solvers/qr_work.h"
#include "buffer.h"
#include "vectors.h"

namespace {

// The matrix is kept by columns, so that a reflection reads each one in order.
struct QRMatrix : QRVectors {
    double* is_member;  // room to mark some of the face's generators, which a pass can skip
    double* entries;
    index_t column_pitch;

    static index_t doubles(index_t m, int n) {
        return (VECTORS + 2) * padded(n + 2) + padded(m) + (n + 2) * pitch_for(m);
    }

    // The store must be filled with zeros as far as `entries`. x is kept in it too, since it needs padding.
    QRMatrix(double* store, const PointTerms& terms, int rows, int n)
        : QRVectors(store, terms, rows, n),
          is_member(store + VECTORS * pitch() + padded(m)),
          entries(is_member + 2 * pitch()),
          column_pitch(pitch_for(m)) {
        x = is_member + pitch();
        fill(store, entries - store, 0);
    }

    double* column(index_t j) const { return entries + j * column_pitch; }
    double& at(index_t i, index_t j) const { return column(j)[i]; }

    ALWAYS_INLINE double column_product(int j, int other, int first, int last) const {
        return sum_in_runs(first, last, RUN_TERMS * DOT_STREAMS * PACK, [&](int start, int end) {
            return dot(column(j) + start, column(other) + start, end - start);
        });
    }

    double column_length(int j, int first, int last) const { return sqrt(column_product(j, j, first, last)); }

    // Puts in `solution` the combination of the face's generators that is nearest to column j.
    void express(int j) const {
        for (int k = 0; k < size; ++k) solution[k] = at(k, j);
        for (int k = size - 1; k >= 0; --k) {
            solution[k] /= at(k, members[k]);
            add_multiple(solution, -solution[k], column(members[k]), k);
        }
    }

    // Solves in place with the transpose of the face's triangle.
    void forward_substitute(double* vector) const {
        for (int k = 0; k < size; ++k) vector[k] = (vector[k] - dot(column(members[k]), vector, k)) / at(k, members[k]);
    }

    // Calls work(j) for the columns before `end`, but not for the first `skipped` members.
    template <typename Work>
    void for_others(int skipped, int end, Work work) const {
        for (int k = 0; k < skipped; ++k) is_member[members[k]] = 1;
        for (int j = 0; j < end; ++j) {
            if (is_member[j] == 0) work(j);
        }
        for (int k = 0; k < skipped; ++k) is_member[members[k]] = 0;
    }

    void load_columns(const double* generators, const double* z) const {
        index_t lead = has_total(), rows = m - lead;
        for (int j = 0; j <= n; ++j) {
            __builtin_memcpy(column(j) + lead, j < n ? generators + j * rows : z, sizeof(double) * rows);
        }
        for (int j = 0; j < n; ++j) {
            if (x[j] != 0) add_multiple(column(n) + lead, -x[j], generators + j * rows, rows);
        }
        if (!lead) return;
        for (int j = 0; j <= n; ++j) {
            if (j < n) at(0, j) = summand(j);
            add_multiple(column(j) + 1, -at(0, j) / summand((int)members[0]), generators + members[0] * rows, rows);
        }
        fill(column(members[0]) + 1, rows, 0);
    }

    // The reflection's own column is the member at position `first`.
    void reflect(const Pass& pass) const {
        double* normal = column(pass.column) + pass.first;
        double divisor = pass.height * pass.top, second = pass.last - pass.first > 1 ? normal[1] : 0;
        int length = pass.last - pass.first;
        normal[0] = pass.top;
        for_others(pass.first + 1, n + 1, [&](int j) {
            double* part = column(j) + pass.first;
            if (length == 2) {  // as after a generator has left, where setting up a pack would be most of the work
                double weight = (pass.top * part[0] + second * part[1]) / divisor;
                part[0] += weight * pass.top;
                part[1] += weight * second;
            } else if (double product = column_product(pass.column, j, pass.first, pass.last); product != 0) {
                add_multiple(part, product / divisor, normal, length);
            }
        });
    }

    void find_pull(bool slopes) const {
        for_others(size, n, [&](int j) {
            pull()[j] = column_product(j, n, size, m);
            if (slopes) pull()[j] += dot(column(j), tilt(), size) - linear(j);
        });
    }
};

}  // namespace
