// Runs the fused steps. Each block leaves its share of the point's gap in gap[blockIdx.x].
// There are no atomics, so results are reproducible.
#include "../solvers/steps.h"

// A box of null pointers stands for x >= 0.
struct BoundsAt {
    Box box;

    __device__ Bounds<true, double> operator()(index_t at) const {
        return {box.lower ? box.lower[at] : 0.0, box.lower ? box.upper[at] : infinity()};
    }
};

__device__ inline void store_sum(double* out, double value) {
    value = team_sum(value);
    if (threadIdx.x == 0) *out = value;
}

// The x+ step, first half. A point's row of `sums` has four for each tile, and then a copy of its control values,
// which the second half overwrites while other blocks still need them.
__device__ inline void measure_step(PicardState<real> state, const double* scale, double* sums, Box box, index_t n,
                                    index_t tiles) {
    Span span(n, tiles);
    const double* control = state.control + 3 * span.point;
    StepSums own = measure_picard(state, scale, BoundsAt{box}, span, control[0]);
    sums += span.point * (4 * tiles + 3);
    store_sum(sums + span.tile, own.step_squares);
    store_sum(sums + tiles + span.tile, own.bend);
    store_sum(sums + 2 * tiles + span.tile, own.unblocked_squares);
    store_sum(sums + 3 * tiles + span.tile, own.slope);
    if (span.tile == 0 && threadIdx.x < 3) sums[4 * tiles + threadIdx.x] = control[threadIdx.x];
}

// Only a row that has several tiles needs this launch before the next.
KERNEL picard_measure(PicardState<real> state, const double* scale, double* sums, Box box, index_t n, index_t tiles) {
    measure_step(state, scale, sums, box, n, tiles);
}

KERNEL picard_step(PicardState<real> state, const double* scale, double* sums, int tuned, Box box, index_t n,
                   index_t tiles) {
    if (tiles == 1) {
        measure_step(state, scale, sums, box, n, tiles);
        __syncthreads();
    }
    Span span(n, tiles);
    sums += span.point * (4 * tiles + 3);
    auto whole = [&](int which) {
        if (tiles == 1) return sums[which];
        double total = 0;
        FOR_THREADS(t, tiles) total += sums[which * tiles + t];
        return team_sum(total);
    };
    Control control{sums[4 * tiles], sums[4 * tiles + 1], sums[4 * tiles + 2]};
    double length = control.length, fraction = tune_picard({whole(0), whole(1), whole(2), whole(3)}, tuned, control);
    if (span.tile == 0 && threadIdx.x == 0) ((Control*)state.control)[span.point] = control;
    store_sum(state.gap + blockIdx.x, take_picard(state, scale, BoundsAt{box}, span, length, fraction, control.length));
}

KERNEL picard2_step(const real* solved, Picard2State<real> state, double shift, double relaxation, Box box, index_t n,
                    index_t tiles) {
    store_sum(state.gap + blockIdx.x, take_picard2(state, solved, shift, relaxation, BoundsAt{box}, Span(n, tiles)));
}

KERNEL newton_step(NewtonState<real> state, const real* x, const real* gradient, const real* slack, Box box, index_t n,
                   index_t tiles) {
    Span span(n, tiles);
    store_sum(state.gap + blockIdx.x, take_newton(state, x, gradient, slack + 2 * span.point, BoundsAt{box}, span));
}

KERNEL kkt_residual(const real* x, const real* gradient, double* gap, Box box, index_t n, index_t tiles) {
    store_sum(gap + blockIdx.x, violations(x, gradient, BoundsAt{box}, Span(n, tiles)));
}

// Scalar products of rows, summed in double.
KERNEL row_dots(const real* a, const real* b, double* shares, index_t n, index_t tiles) {
    Span span(n, tiles);
    double total = 0;
    FOR_SPAN(j, span, total) total += (double)a[span.row + j] * b[span.row + j];
    store_sum(shares + blockIdx.x, total);
}

// One block boils the gaps down to the two scalars that the host reads.
KERNEL tally(const double* gap, const double* aim, bool* done, double* summary, index_t points, index_t tiles) {
    tally_points(gap, aim, done, summary, points, tiles);
}
