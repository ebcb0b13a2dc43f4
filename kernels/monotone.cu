// The monotone cone: the paper's tridiagonal system, and pooling adjacent violators. All are parallel within a row.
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

// Pooling goes up a binary tree. A block keeps its mean and mass at its first entry, and `link` joins its two ends.
// `weights` may be null; otherwise it repeats every `period` entries.
KERNEL pool_start(const double* y, const double* weights, index_t period, double sign, double* mean, double* mass,
                  index_t* link, index_t count) {
    index_t at = global_thread();
    if (at >= count) return;
    mean[at] = sign * y[at];
    mass[at] = weights ? weights[at % period] : 1.0;
    link[at] = at;
}

// Each thread joins two fitted runs of `half` entries by pooling outwards from the seam between them, and notes at the
// seam which entries it pooled. Every pooling removes a block for good, so all levels together do linear work.
KERNEL pool_level(double* mean, double* mass, index_t* link, index_t* pooled_first, index_t* pooled_last, index_t half,
                  index_t seams, index_t points, index_t m) {
    index_t point = global_thread() / seams;
    if (point >= points) return;
    index_t seam = point * m + (2 * (global_thread() % seams) + 1) * half;
    index_t begin = seam - half, end = min(seam + half, (point + 1) * m), first = seam, last = link[seam];
    double value = mean[seam], weight = mass[seam], total = value * weight;
    while (true) {
        index_t block;
        if (first > begin && mean[link[first - 1]] > value) {
            block = first = link[first - 1];
        } else if (last + 1 < end && mean[last + 1] < value) {
            block = last + 1;
            last = link[block];
        } else {
            break;
        }
        total += mean[block] * mass[block];
        weight += mass[block];
        value = total / weight;
    }
    mean[first] = value;
    mass[first] = weight;
    link[first] = last;
    link[last] = first;
    pooled_first[seam] = first;
    pooled_last[seam] = last;
}

// An entry belongs to the block of the highest seam that pooled it. `top` is the last level's `half`.
KERNEL pool_finish(const double* mean, const index_t* pooled_first, const index_t* pooled_last, double sign,
                   double* fit, index_t top, index_t count, index_t m) {
    index_t at = global_thread(), i = at % m, head = at;
    if (at >= count) return;
    for (index_t half = top; half > 0; half /= 2) {
        index_t seam = (i & -(2 * half)) + half, row = at - i;
        if (seam < m && pooled_first[row + seam] <= at && at <= pooled_last[row + seam]) {
            head = pooled_first[row + seam];
            break;
        }
    }
    fit[at] = sign * mean[head];
}
