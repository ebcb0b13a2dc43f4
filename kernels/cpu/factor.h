// The CPU's passes over the factor that ../solvers/pivoting.h keeps.
#pragma once
#include "../solvers/face.h"
#include "vectors.h"

namespace {

struct Factor {
    double* rows;
    // L, whose rows are the face's columns of `rows`, less its diagonal and with each row divided by its pivot.
    // A solve would otherwise gather it from all over, and wait for a division at each step.
    double *triangle, *inverse_pivots;
    int n;
    index_t pitch, triangle_pitch;

    static index_t doubles(int n, index_t rank) { return rank * pitch_for(n) + (rank + 1) * pitch_for(rank); }

    double* lay_out(double* store, int generators, int rank) {
        n = generators;
        pitch = pitch_for(n);
        triangle_pitch = pitch_for(rank);
        rows = store;
        triangle = row(rank);
        inverse_pivots = triangle_row(rank);
        return inverse_pivots + triangle_pitch;
    }

    double* row(int k) const { return rows + k * pitch; }
    double* triangle_row(int k) const { return triangle + k * triangle_pitch; }

    // Fills row k of the triangle with entry(i), for each i before k.
    template <typename Entries>
    void set_triangle_row(int k, double inverse_pivot, Entries entry) const {
        double* own = triangle_row(k);
        inverse_pivots[k] = inverse_pivot;
        pack_at(own, k - k % PACK) = Pack{};
        for (int i = 0; i < k; ++i) own[i] = entry(i) * inverse_pivot;
    }

    // Takes what the rows so far explain out of row j of G. The new row is finish(i, remainder), a pack at a time.
    template <typename Finish>
    void extend(int size, int j, const double* source, double inverse_pivot, Finish finish) const {
        double* added = row(size);
        RowSum remainder(added, source, n);
        set_triangle_row(size, inverse_pivot, [&](int k) {
            remainder.add(-row(k)[j], row(k));
            return row(k)[j];
        });
        remainder.finish();
        FOR_PACKS(i, n) pack_at(added, i) = finish(i, pack_at(added, i));
    }

    // Becomes the factor of all of G, which is given with its transpose in one symmetric matrix.
    void take_whole(const double* whole) const {
        for (int k = 0; k < n; ++k, whole += n) {
            for_each_pack(0, n, [&](index_t i, auto read) {
                pack_at(row(k), i) = lane_numbers() >= k - i ? read(whole) : Pack{};
            });
            set_triangle_row(k, 1 / whole[k], [&](int i) { return whole[i]; });
        }
    }

    // A member has left this position. Makes the factor triangular again by rotations, which turn the targets too, so
    // that the row after the face's last is the one that is lost. The last two arguments are room for a GPU to work in.
    void close_up(Members face, int position, double* target, double* sum_target, double*, double*) const {
        for (int k = position; k < face.size; ++k) {
            double *upper = row(k), *lower = row(k + 1);
            index_t j = face[k];
            double inverse = 1 / sqrt(upper[j] * upper[j] + lower[j] * lower[j]);
            double cosine = upper[j] * inverse, sine = lower[j] * inverse;
            auto rotate = [&](auto& top, auto& bottom) {
                auto turned = cosine * top + sine * bottom;
                bottom = cosine * bottom - sine * top;
                top = turned;
            };
            FOR_PACKS(i, n) rotate(pack_at(upper, i), pack_at(lower, i));
            lower[j] = 0;
            rotate(target[k], target[k + 1]);
            if (sum_target) rotate(sum_target[k], sum_target[k + 1]);
            set_triangle_row(k, inverse, [&](int i) { return row(i)[j]; });
        }
    }

    // Solves L' out = right, a pack of entries at a time.
    void back_substitute(Members face, const double* right, double* out) const {
        for (int first = (int)padded(face.size) - PACK; first >= 0; first -= PACK) {
            int count = fewer(face.size - first, PACK);
            Pack rest = load(right + first);
            UNROLLED for (int k = PACK - 1; k > 0; --k) {
                if (k < count) rest -= rest[k] * pack_at(triangle_row(first + k), first);
            }
            pack_at(out, first) = rest * load(inverse_pivots + first, count);
            for (int i = 0; i < first; i += PACK) {
                Pack earlier = load(right + i);
                UNROLLED for (int k = 0; k < PACK; ++k) {
                    if (k < count) earlier -= rest[k] * pack_at(triangle_row(first + k), i);
                }
                pack_at(out, i) = earlier;
            }
            right = out;
        }
    }

    // Solves L steps = pull[face], and takes that combination of the rows out of `pull`.
    void eliminate(Members face, double* pull, double* steps) const {
        for (int k = 0; k < face.size; ++k) {
            double step = steps[k] = pull[face[k]] * inverse_pivots[k];
            FOR_PACKS(i, n) pack_at(pull, i) -= step * pack_at(row(k), i);
        }
        for (int k = 0; k < face.size; ++k) pull[face[k]] = 0;
    }
};

// Takes Gx out of `pull`.
inline void subtract_product(const double* gram, const double* x, int n, double* pull) {
    RowSum sum(pull, pull, n);
    for (index_t j = 0; j < n; ++j) sum.add(-x[j], gram + j * n);
    sum.finish();
}

}  // namespace
