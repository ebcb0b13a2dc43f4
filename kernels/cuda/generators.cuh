// A GPU's passes over A for ../solvers/least_squares.h, which says what each does.
#pragma once
#include "../solvers/least_squares.h"

// entry(j, i) is entry i of unit generator j, in the stored rows.
template <typename Entries>
struct Generators {
    Entries entry;
    const double* damping;  // as in the job
    int n, m;
    double* image;

    __device__ int stored_rows() const { return damping ? m - n : m; }

    __device__ double length(const double* z) const { return length_of(z, m); }

    // A warp takes each generator.
    template <typename Vector>
    __device__ void products_with(Vector vector, double* out) const {
        INNER_LOOP for (int j = team_rank() / LANES; j < n; j += team_size() / LANES) {
            double total = 0;
            INNER_LOOP for (int i = team_rank() % LANES; i < stored_rows(); i += LANES) {
                total += entry(j, i) * vector(i);
            }
            total = warp_sum(total);
            if (team_rank() % LANES == 0) out[j] = total;
        }
        team_sync();
    }

    // Does the same in all the rows.
    template <typename Vector>
    __device__ void whole_products_with(Vector vector, double* out) const {
        products_with(vector, out);
        if (!damping) return;
        ROLLED for (int j = team_rank(); j < n; j += team_size()) out[j] += damping[j] * vector(m - n + j);
        team_sync();
    }

    __device__ void products(const double* z, double* out) const {
        whole_products_with([&](int i) { return z[i]; }, out);
    }

    __device__ void gram_row(int j, double* out) const {
        products_with([&](int i) { return entry(j, i); }, out);
        if (!damping) return;
        if (team_rank() == 0) out[j] += damping[j] * damping[j];
        team_sync();
    }

    template <typename Used>
    __device__ double measure(const double* x, int count, Used used, const double* z, double* pull) const {
        double total = 0;
        FOR_THREADS(i, m) {
            int damped = i - stored_rows();
            double value = damped < 0 ? 0 : damping[damped] * x[damped];
            INNER_LOOP for (int k = damped < 0 ? 0 : count; k < count; ++k) {
                if (int j = used(k); __double_as_longlong(x[j])) value += x[j] * entry(j, i);
            }
            image[i] = value;
            total += (z[i] - value) * (z[i] - value);
        }
        double distance = sqrt(team_sum(total));
        team_sync();
        whole_products_with([&](int i) { return z[i] - image[i]; }, pull);
        return distance;
    }

    __device__ double terms(int j, const double* z) const {
        double sizes = 0;
        FOR_THREADS(i, stored_rows()) sizes += fabs(entry(j, i) * (z[i] - image[i]));
        return team_sum(sizes) + (damping ? fabs(damping[j] * (z[m - n + j] - image[m - n + j])) : 0);
    }
};

struct StoredEntries {
    const double* columns;
    index_t m;

    __device__ double operator()(int j, index_t i) const { return columns[j * m + i]; }
};

// The shared generators, or else the point's own, which are weighted, damped and scaled as they are read.
struct AnyEntries {
    const double *columns, *matrix, *row_factors, *scale;
    double damping;
    int rows, m, n;

    __device__ double unscaled(int j, index_t i) const {
        if (i >= rows) return i - rows == j ? damping : 0.0;
        return row_factors ? matrix[i * n + j] * row_factors[i] : matrix[i * n + j];
    }

    __device__ double operator()(int j, index_t i) const {
        return matrix ? unscaled(j, i) * scale[j] : columns[(index_t)j * rows + i];
    }

    __device__ RowSquares find_squares(double* of_generators) const {
        FOR_THREADS(j, n) {
            double square = 0;
            ROLLED for (int i = 0; i < m; ++i) square += unscaled(j, i) * unscaled(j, i);
            of_generators[j] = square;
        }
        Best least{-infinity(), 0}, most{0, 0};
        FOR_THREADS(i, m) {
            double square = 0;
            ROLLED for (int j = 0; j < n; ++j) square += unscaled(j, i) * unscaled(j, i);
            if (square > 0) least.offer(-square, 0);
            most.offer(square, 0);
        }
        return {-team_max(least), team_max(most)};
    }

    __device__ void rescale(const double* factors) { scale = factors; }
};
