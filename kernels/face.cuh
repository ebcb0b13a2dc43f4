// What the per-point solvers share. gpuproj/backends/cpu/limits.py is its twin and explains the terms.
// A team works on one point. Its scalars are the same in every thread, and every function that writes an array ends
// with a barrier.
#ifndef GPUPROJ_FACE_CUH
#define GPUPROJ_FACE_CUH
#include "common.cuh"

// A kernel that is short of registers defines this as ROLLED. One that gives a whole point to each thread always is.
#if !defined(INNER_LOOP) && defined(SOLO)
#define INNER_LOOP ROLLED
#elif !defined(INNER_LOOP)
#define INNER_LOOP
#endif

constexpr double SUM_ROUNDINGS = 4;

// The records of gpuproj/backends/state.py. An empty array is a null pointer, and a shared one has no stride.
struct PerPoint {
    const double* data;
    index_t stride;

    __device__ const double* of(index_t point) const { return data ? data + point * stride : nullptr; }
};

struct PointTerms {
    PerPoint lower;
    PerPoint upper;
    PerPoint linear;
    PerPoint summands;
    PerPoint total;
};

struct Coefficients {
    double* x;
    bool* finished;
    index_t* pivots;
};

enum Verdict { GOING, SOLVED, FAILED };

// A solver that stops between launches keeps its place in one of these for each block. They start as zeros.
template <typename Progress>
struct alignas(128) Saved {
    static_assert(sizeof(Progress) <= 128, "gpuproj/backends/cuda/per_point.py allocates them");
    Progress progress;
};

__device__ inline double length_of(const double* vector, index_t count, index_t stride = 1) {
    double total = 0;
    FOR_THREADS(i, count) total += vector[i * stride] * vector[i * stride];
    return sqrt(team_sum(total));
}

__device__ inline double team_max(Best best) { return team_best(best).value; }

__device__ inline bool in_range(double length, double largest) { return length < largest && length * largest > 1; }

// Without TERMS, the limits are x >= 0 alone and take no memory.
template <bool TERMS>
struct Face {
    static constexpr int LIMIT_VECTORS = TERMS ? 4 : 0;

    double* x;         // the coefficients
    double* solution;  // by position in the face
    index_t* members;
    int n, size;
    double* limits;  // the four vectors below
    double total;
    bool sum_is_fixed;

    __device__ double lower(int j) { return TERMS ? limits[j] : 0.0; }
    __device__ double upper(int j) { return TERMS ? limits[n + j] : infinity(); }
    __device__ double linear(int j) { return TERMS ? limits[2 * n + j] : 0.0; }
    __device__ double summand(int j) { return TERMS ? limits[3 * n + j] : 0.0; }
    __device__ bool has_total() { return TERMS && sum_is_fixed; }
    __device__ bool has_slope() { return TERMS && length_of(limits + 2 * n, n) != 0; }

    // A null scale is one.
    __device__ void load_limits(const PointTerms& terms, index_t p, const double* scale) {
        const double *slopes = terms.linear.of(p), *summands = terms.summands.of(p);
        Best greatest{0, -1};
        sum_is_fixed = terms.total.data;
        FOR_THREADS(j, n) {
            double factor = scale ? scale[j] : 1.0;
            limits[j] = terms.lower.of(p)[j] / factor;
            limits[n + j] = terms.upper.of(p)[j] / factor;
            limits[2 * n + j] = slopes ? slopes[j] * factor : 0.0;
            limits[3 * n + j] = sum_is_fixed ? summands[j] * factor : 0.0;
            greatest.offer(summand(j), j);
        }
        if (sum_is_fixed) {
            double most = team_max(greatest);
            total = *terms.total.of(p) / most;
            FOR_THREADS(j, n) limits[3 * n + j] /= most;
        }
        team_sync();
    }

    __device__ void store_coefficients(const PointTerms& terms, index_t p, const double* scale, double* out) {
        FOR_THREADS(j, n) {
            double low = terms.lower.of(p)[j], high = terms.upper.of(p)[j];
            out[j] = x[j] <= lower(j) ? low : x[j] >= upper(j) ? high : fmin(fmax(x[j] * scale[j], low), high);
        }
    }

    __device__ double clipped(int j, double value) { return TERMS ? fmin(fmax(value, lower(j)), upper(j)) : fmax(value, 0.0); }
    __device__ bool is_warm(int j, double start) { return start > lower(j) && start < upper(j) && start != 0; }

    __device__ double held_value(int j, double start) {
        return !TERMS ? 0.0 : start <= lower(j) ? lower(j) : start >= upper(j) ? upper(j) : clipped(j, 0);
    }

    __device__ double feasible_pull(int j, double pull) {
        return !TERMS ? pull : fmax(x[j] < upper(j) ? pull : -infinity(), x[j] > lower(j) ? -pull : -infinity());
    }

    __device__ double sum_gap(double& noise) {
        double found = 0, terms = 0;
        FOR_THREADS(j, n) {
            found += summand(j) * x[j];
            terms += fabs(summand(j) * x[j]);
        }
        noise = SUM_ROUNDINGS * EPS * sqrt((double)n) * team_sum(terms);
        return total - team_sum(found);
    }

    __device__ double starting_size(bool& is_zero) {
        double squares = 0, nonzero = 0;
        FOR_THREADS(j, n) {
            double forced = clipped(j, 0);
            bool falls = (linear(j) < 0 && forced < upper(j)) || (linear(j) > 0 && forced > lower(j));
            double slope = falls || has_total() ? linear(j) : 0.0;
            squares += forced * forced + slope * slope;
            nonzero += forced != 0 || slope != 0;
        }
        is_zero = team_sum(nonzero) == 0 && !(has_total() && total != 0);
        double for_sum = has_total() ? total / length_of(limits + 3 * n, n) : 0.0;
        return sqrt(team_sum(squares) + for_sum * for_sum);
    }

    __device__ int first_to_fill(const double* pull) {
        double noise;
        bool rising = sum_gap(noise) >= 0;
        Best best{0, -1};
        FOR_THREADS(j, n) {
            double worth = (rising ? pull[j] : -pull[j]) / summand(j);
            if (rising ? x[j] < upper(j) : x[j] > lower(j)) best.offer(isnan(worth) ? -infinity() : worth, j);
        }
        return team_best(best).index;
    }

    // Solves R solution = right, where R[k][i] is rows[k * pitch + members[i]].
    // Each entry waits for the one before, so one warp takes a panel of rows by shuffles, with no barrier between them.
    __device__ void back_substitute(const double* rows, index_t pitch, const double* right) {
        INNER_LOOP for (int end = size; end > 0; end -= LANES) {
            int first = max(end - LANES, 0);
            if (team_rank() < LANES) {
                int i = min(first + team_rank(), end - 1);  // spare lanes repeat the last row
                const double* row = rows + i * pitch;
                double rest = first + team_rank() < end ? right[i] : 0.0, reciprocal = 1 / row[members[i]];
                INNER_LOOP for (int k = end - 1; k > first; --k) {
                    double value = of_lane(k - first, rest * reciprocal);
                    if (i < k) rest -= value * row[members[k]];
                }
                if (first + team_rank() < end) solution[i] = rest * reciprocal;
            }
            team_sync();
            if (!first) return;
            FOR_THREADS(i, first) {
                double rest = right[i];
                INNER_LOOP for (int k = end - 1; k >= first; --k) rest -= solution[k] * rows[i * pitch + members[k]];
                solution[i] = rest;
            }
            right = solution;
            team_sync();
        }
    }

    // The sum decides the one generator of the face, and its rounding must not empty the face.
    __device__ int place_only_member() {
        int j = members[0];
        double noise, wanted = x[j] + sum_gap(noise) / summand(j), value = clipped(j, wanted);
        team_sync();
        if (team_rank() == 0) x[j] = value;
        team_sync();
        return fabs(wanted - value) * summand(j) > noise ? 0 : -1;
    }

    // Moves x towards the solution as far as is feasible. Returns the position that stopped it, or -1.
    __device__ int first_to_block() {
        if (has_total() && size == 1) return place_only_member();
        Best first{0, -1};
        FOR_THREADS(k, size) {
            int j = members[k];
            double now = x[j], bound = solution[k] <= lower(j) ? lower(j) : upper(j);
            if (!isfinite(solution[k])) first.offer(0.0, k);
            else if (solution[k] <= lower(j) || solution[k] >= upper(j))
                first.offer(now != bound ? -fmin((now - bound) / (now - solution[k]), 1.0) : 0.0, k);
        }
        if (team_any(first.index >= 0)) first = team_best_after_barrier(first);
        FOR_THREADS(k, size) {
            int j = members[k];
            if (first.index < 0) x[j] = solution[k];
            else if (first.value < 0) x[j] = clipped(j, x[j] - first.value * (solution[k] - x[j]));
            if (k == first.index) x[j] = !isfinite(solution[k]) ? clipped(j, 0) : solution[k] <= lower(j) ? lower(j) : upper(j);
        }
        team_sync();
        return first.index;
    }

    __device__ void remove(int position) {
        --size;
        team_sync();
        if (team_rank() == 0)
            INNER_LOOP for (int k = position; k < size; ++k) members[k] = members[k + 1];
        team_sync();
    }
};

#endif
