// The paper's tridiagonal system for the monotone cone. Both kernels are parallel within a row.
#include "common.cuh"

// out = B'B x, a thread for each entry.
KERNEL tridiagonal_product(const double* x, double* out, index_t count, index_t m) {
    index_t at = global_thread(), i = at % m;
    if (at >= count) return;
    out[at] = (i ? x[at] - x[at - 1] : x[at]) - (i < m - 1 ? x[at + 1] - x[at] : 0.0);
}

// The row continued for ever: oddly about index -1 and evenly about m - 1/2, which are the end conditions of B'B.
__device__ inline double mirrored(const double* row, index_t i, index_t m) {
    if (i >= 0 && i < m) return row[i];
    index_t half = 2 * m + 1, t = (i + 1) % (2 * half);
    if (t < 0) t += 2 * half;
    double sign = t < half ? 1 : -1;
    if (t >= half) t -= half;
    if (t > m) t = half - t;
    return t ? sign * row[t - 1] : 0.0;
}

// On the endless row the inverse of B'B + shift I is weight * decay^|i - j|; for the paper's shift of one, 1 / decay is
// 2.618. Entries more than `window` away are lost in rounding, so each thread can run the two sweeps of the triangular
// decomposition on a segment of its own, after a run-up of that length.
KERNEL solve_tridiagonal(const double* rows, double* out, double decay, double weight, index_t window,
                         index_t segments, index_t points, index_t m) {
    index_t point = global_thread() / segments, first = global_thread() % segments * window;
    if (point >= points) return;
    index_t last = min(first + window, m);
    rows += point * m;
    out += point * m;
    double carry = 0;
    for (index_t i = first - window; i < last; ++i) {
        carry = mirrored(rows, i, m) + decay * carry;
        if (i >= first) out[i] = carry;
    }
    carry = 0;
    for (index_t i = last + window; i > first; --i) {
        carry = decay * (mirrored(rows, i, m) + carry);
        if (i <= last) out[i - 1] = weight * (out[i - 1] + carry);
    }
}
