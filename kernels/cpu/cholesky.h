// The Cholesky factor of a small matrix. LAPACK cannot run one small factorisation on each core.
#pragma once
#include "buffer.h"
#include "vectors.h"

namespace {

// Holds the upper triangle R of R'R, and one more column, which is solved against R'.
class Cholesky {
   public:
    explicit Cholesky(int most) : buffer(rounded(most) * pitch_for(rounded(most) + 1)) {}

    double* row(int i) const { return buffer.data() + i * pitch; }
    double& right_side(int i) const { return row(i)[rounded(size)]; }

    // fill_row(i, row) must set that row from its diagonal on, and may set its right side. Returns whether it has a
    // factor.
    template <typename FillRow>
    bool factor(int new_size, FillRow fill_row) {
        size = new_size;
        pitch = pitch_for(rounded(size) + 1);
        width = (int)padded(rounded(size) + 1);
        for (int i = 0; i < rounded(size); ++i) {
            for (int j = first_of(i); j < width; j += PACK) pack_at(row(i), j) = Pack{};
            if (i < size) fill_row(i, row(i));
            else row(i)[i] = 1;
        }
        return eliminate();
    }

    // Factors a square matrix with a shift added to its diagonal.
    bool factor_shifted(const double* matrix, int n, double shift) {
        return factor(n, [&](int i, double* own) {
            __builtin_memcpy(own + i, matrix + (index_t)i * n + i, sizeof(double) * (n - i));
            own[i] += shift;
        });
    }

   private:
    static constexpr int HEIGHT = 4;                // rows that are found at once
    static constexpr int PACKS = PACK < 8 ? 2 : 4;  // with so many packs of each, they fill half of the registers

    static index_t rounded(index_t count) { return (count + HEIGHT - 1) / HEIGHT * HEIGHT; }

    // Where work on a row starts. What lies between there and the diagonal is of no use.
    static int first_of(int i) { return (i - i % HEIGHT) / PACK * PACK; }

    void subtract_earlier_rows(int top) const {
        in_blocks<PACKS>(first_of(top) / PACK, width / PACK, [&](index_t first, auto block) {
            constexpr int COUNT = decltype(block)::SIZE;
            Pack sums[HEIGHT][COUNT] = {};
            for (int k = 0; k < top; ++k) {
                UNROLLED for (int r = 0; r < HEIGHT; ++r) {
                    UNROLLED for (int p = 0; p < COUNT; ++p) sums[r][p] +=
                        row(k)[top + r] * pack_at(row(k), (first + p) * PACK);
                }
            }
            UNROLLED for (int r = 0; r < HEIGHT; ++r) {
                UNROLLED for (int p = 0; p < COUNT; ++p) pack_at(row(top + r), (first + p) * PACK) -= sums[r][p];
            }
        });
    }

    // Factors the square on the diagonal, and then solves the rest of its rows against that.
    bool finish_rows(int top) const {
        double corner[HEIGHT][HEIGHT], inverse[HEIGHT];
        UNROLLED for (int r = 0; r < HEIGHT; ++r) {
            UNROLLED for (int c = r; c < HEIGHT; ++c) {
                corner[r][c] = row(top + r)[top + c];
                UNROLLED for (int k = 0; k < r; ++k) corner[r][c] -= corner[k][r] * corner[k][c];
            }
            if (!(corner[r][r] > 0)) return false;
            inverse[r] = 1 / sqrt(corner[r][r]);
            UNROLLED for (int c = r; c < HEIGHT; ++c) corner[r][c] *= inverse[r];
        }
        for (int j = first_of(top); j < width; j += PACK) {
            Pack own[HEIGHT];
            UNROLLED for (int r = 0; r < HEIGHT; ++r) {
                own[r] = pack_at(row(top + r), j);
                UNROLLED for (int k = 0; k < r; ++k) own[r] -= corner[k][r] * own[k];
                pack_at(row(top + r), j) = own[r] *= inverse[r];
            }
        }
        UNROLLED for (int r = 0; r < HEIGHT; ++r) row(top + r)[top + r] = corner[r][r];
        return true;
    }

    bool eliminate() const {
        for (int top = 0; top < size; top += HEIGHT) {
            subtract_earlier_rows(top);
            if (!finish_rows(top)) return false;
        }
        return true;
    }

    Buffer buffer;
    int size = 0, width = 0;
    index_t pitch = 0;
};

}  // namespace
