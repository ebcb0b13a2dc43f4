// The fused steps. gpuproj/backends/equations.py defines each, and explains the constants.
//
// The grid is one-dimensional, with `tiles` blocks for each point, so one long vector and a large batch both fill the
// device. Each block leaves its share of the point's gap in gap[blockIdx.x]. No atomics: results are reproducible.
#include "common.cuh"

constexpr double SUFFICIENT_FALL = 0.9999;
constexpr double ALLOWANCE_KEPT = 0.95;
constexpr double PREFER_SHORT = 0.6;
constexpr double LONGEST_STEP = 1e12;

// The records of gpuproj/backends/state.py.
struct Box {
    const double* lower;
    const double* upper;
};

struct PicardState {
    double* x;
    double* gradient;
    real* direction;
    const real* curvature;
    double* control;
    double* gap;
};

struct Picard2State {
    real* u;
    const real* b;
    real* rhs;
    double* gap;
};

struct NewtonState {
    bool* face;
    real* u;
    double* gap;
};

struct Tile {
    index_t point, number, row, stride;

    __device__ Tile(index_t n, index_t tiles)
        : point(blockIdx.x / (unsigned)tiles), number(blockIdx.x % (unsigned)tiles), row(point * n),
          stride(tiles * blockDim.x) {}
};

#define FOR_TILE(j, tile, n) for (index_t j = tile.number * blockDim.x + threadIdx.x; j < (n); j += tile.stride)

__device__ inline void store_sum(double* out, double value) {
    value = team_sum(value);
    if (threadIdx.x == 0) *out = value;
}

// Those of one coefficient. A box of null pointers stands for x >= 0.
struct Bounds {
    double lower, upper;

    __device__ Bounds(Box box, index_t at)
        : lower(box.lower ? box.lower[at] : 0.0), upper(box.lower ? box.upper[at] : infinity()) {}

    __device__ double step(double x, double wanted) { return fmin(fmax(wanted, lower - x), upper - x); }

    // A step to a bound must land on it exactly.
    __device__ double moved(double x, double step) {
        return step <= lower - x ? lower : step >= upper - x ? upper : fmin(fmax(x + step, lower), upper);
    }

    __device__ real reflected(real u) { return 2 * fmin(fmax(u, (real)lower), (real)upper) - u; }

    // NaN counts as one.
    __device__ double violation(double x, double gradient) {
        return (x <= lower && gradient >= 0) || (x >= upper && gradient <= 0) ? 0.0 : gradient * gradient;
    }
};

// The x+ step, first half: the four sums that fix its length. A point's row of `sums` has four for each tile, and then
// a copy of its control values, which the second half overwrites while other blocks still need them.
__device__ inline void measure_step(PicardState state, const double* scale, double* sums, Box box, index_t n,
                                    index_t tiles) {
    auto [x, gradient, direction, curvature, control, gap] = state;
    Tile tile(n, tiles);
    double length = control[3 * tile.point], step_squares = 0, bend = 0, unblocked_squares = 0, slope = 0;
    FOR_TILE(j, tile, n) {
        index_t at = tile.row + j;
        double wanted = -length * gradient[at], step = Bounds(box, at).step(x[at], wanted);
        double change = scale[j] * curvature[at];
        step_squares += step * step;
        bend += step * change;
        unblocked_squares += step == wanted ? change * change : 0.0;
        slope += step * gradient[at];
    }
    sums += tile.point * (4 * tiles + 3);
    store_sum(sums + tile.number, step_squares);
    store_sum(sums + tiles + tile.number, bend);
    store_sum(sums + 2 * tiles + tile.number, unblocked_squares);
    store_sum(sums + 3 * tiles + tile.number, slope);
    if (tile.number == 0 && threadIdx.x < 3) sums[4 * tiles + threadIdx.x] = control[3 * tile.point + threadIdx.x];
}

__device__ inline double sum_of_tiles(const double* shares, index_t tiles) {
    if (tiles == 1) return shares[0];
    double total = 0;
    FOR_THREADS(t, tiles) total += shares[t];
    return team_sum(total);
}

// The x+ step, second half: take it, and propose the next.
__device__ inline void take_step(PicardState state, const double* scale, const double* sums, int tuned, Box box,
                                 index_t n, index_t tiles) {
    auto [x, gradient, direction, curvature, control, gap] = state;
    Tile tile(n, tiles);
    sums += tile.point * (4 * tiles + 3);
    double step_squares = sum_of_tiles(sums, tiles), bend = sum_of_tiles(sums + tiles, tiles);
    double unblocked_squares = sum_of_tiles(sums + 2 * tiles, tiles), slope = sum_of_tiles(sums + 3 * tiles, tiles);
    double length = sums[4 * tiles], allowance = sums[4 * tiles + 1], last_short = sums[4 * tiles + 2];

    double fraction = 1, next_length = 1;
    if (tuned && bend > 0) {
        if (SUFFICIENT_FALL * slope + bend / 2 > allowance) fraction = fmin(1.0, -slope / bend);
        allowance = ALLOWANCE_KEPT * (allowance - fraction * (slope + fraction * bend / 2));
        double long_step = step_squares / bend;
        double short_step = unblocked_squares > 0 ? bend / unblocked_squares : long_step;
        next_length = short_step < PREFER_SHORT * long_step ? fmin(short_step, last_short) : long_step;
        next_length = fmin(next_length, LONGEST_STEP);
        last_short = short_step;
    }
    if (tile.number == 0 && threadIdx.x == 0) {
        control[3 * tile.point] = next_length;
        control[3 * tile.point + 1] = allowance;
        control[3 * tile.point + 2] = last_short;
    }

    double total = 0;
    FOR_TILE(j, tile, n) {
        index_t at = tile.row + j;
        Bounds bounds(box, at);
        double value = bounds.moved(x[at], fraction * bounds.step(x[at], -length * gradient[at]));
        double g = gradient[at] + fraction * scale[j] * curvature[at];
        x[at] = value;
        gradient[at] = g;
        direction[at] = scale[j] * bounds.step(value, -next_length * g);
        total += bounds.violation(value, g);
    }
    store_sum(gap + blockIdx.x, total);
}

// Only a row that has several tiles needs this launch before the next.
KERNEL picard_measure(PicardState state, const double* scale, double* sums, Box box, index_t n, index_t tiles) {
    measure_step(state, scale, sums, box, n, tiles);
}

KERNEL picard_step(PicardState state, const double* scale, double* sums, int tuned, Box box, index_t n, index_t tiles) {
    if (tiles == 1) {
        measure_step(state, scale, sums, box, n, tiles);
        __syncthreads();
    }
    take_step(state, scale, sums, tuned, box, n, tiles);
}

// The |x| step. `rhs` may be `solved`.
KERNEL picard2_step(Picard2State state, const real* solved, real shift, real relaxation, Box box, index_t n,
                    index_t tiles) {
    auto [u, b, rhs, gap] = state;
    Tile tile(n, tiles);
    real total = 0;
    FOR_TILE(j, tile, n) {
        index_t at = tile.row + j;
        Bounds bounds(box, at);
        real old = u[at], move = 2 * solved[at] - bounds.reflected(old) - old, value = old + relaxation * move;
        u[at] = value;
        rhs[at] = shift * bounds.reflected(value) + b[at];
        total += move * move;
    }
    store_sum(gap + blockIdx.x, total);
}

// Newton's step, after its solve.
KERNEL newton_step(NewtonState state, const real* x, const real* gradient, const real* slack, Box box, index_t n,
                   index_t tiles) {
    auto [face, u, gap] = state;
    Tile tile(n, tiles);
    index_t flips = 0;
    FOR_TILE(j, tile, n) {
        index_t at = tile.row + j;
        bool inside = face[at];
        auto [lower, upper] = Bounds(box, at);
        bool at_lower = !(u[at] - lower > upper - u[at]);
        real allowed = slack[2 * tile.point + !inside];
        bool is_pulled = (at_lower ? -gradient[at] : gradient[at]) > allowed && lower < upper;
        bool wrong = inside ? x[at] < lower - allowed || x[at] > upper + allowed : is_pulled;
        if (isfinite(slack[2 * tile.point])) u[at] = inside ? x[at] : (at_lower ? lower : upper) - gradient[at];
        face[at] = inside != wrong;
        flips += wrong;
    }
    store_sum(gap + blockIdx.x, flips);
}

// The squared KKT residual.
KERNEL kkt_residual(const real* x, const real* gradient, double* gap, Box box, index_t n, index_t tiles) {
    Tile tile(n, tiles);
    double total = 0;
    FOR_TILE(j, tile, n) total += Bounds(box, tile.row + j).violation(x[tile.row + j], gradient[tile.row + j]);
    store_sum(gap + blockIdx.x, total);
}

// Scalar products of rows, summed in double.
KERNEL row_dots(const real* a, const real* b, double* shares, index_t n, index_t tiles) {
    Tile tile(n, tiles);
    double total = 0;
    FOR_TILE(j, tile, n) total += (double)a[tile.row + j] * b[tile.row + j];
    store_sum(shares + blockIdx.x, total);
}

// One block boils the gaps down to the two scalars that the host reads.
KERNEL tally(const double* gap, const double* aim, bool* done, double* summary, index_t points, index_t tiles) {
    double finished = 0, level = 0;
    FOR_THREADS(point, points) {
        double total = 0;
        for (index_t t = 0; t < tiles; ++t) total += gap[point * tiles + t];
        bool going = total > aim[point] * aim[point];
        done[point] = !going;
        finished += !going;
        if (going) level += log10(total) / 2;
    }
    store_sum(summary, finished);
    store_sum(summary + 1, level);
}
