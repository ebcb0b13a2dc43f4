// Pools adjacent violators up a binary tree, a level a launch. Each level joins fitted runs of `half` entries in pairs, by
// pooling outwards from the seam between them. Every pooling removes a block for good, so all levels do linear work.
// No sum is got by subtraction, so heavy weights cannot drown light ones.
#include "common.cuh"

constexpr int WALK = 8;  // blocks that are pooled one by one before a window is tried, which costs about as much

// The record of gpuproj/backends/cuda/monotone.py. A block keeps its mean and mass at its head, which is its first
// entry, and `link` joins its two ends. A seam notes which entries it pooled.
struct Blocks {
    double* mean;
    double* mass;
    index_t* link;
    bool* is_head;
    index_t* pooled_first;
    index_t* pooled_last;
};

struct Sums {
    double total, weight;

    __device__ Sums operator+(Sums other) const { return {total + other.total, weight + other.weight}; }
    __device__ Sums of_lane_below(int offset) const {
        Sums found{__shfl_up_sync(ALL_LANES, total, offset), __shfl_up_sync(ALL_LANES, weight, offset)};
        return threadIdx.x % WARP >= offset ? found : Sums{};
    }
};

// Adds up what the lower threads bring. It is a barrier, and another must come before the next call.
__device__ Sums sums_below(Sums own) {
    __shared__ Sums of_warp[MAX_THREADS / WARP];
    for (int offset = 1; offset < WARP; offset *= 2) own = own + own.of_lane_below(offset);
    if (threadIdx.x % WARP == WARP - 1) of_warp[threadIdx.x / WARP] = own;
    Sums below = own.of_lane_below(1);
    __syncthreads();
    for (int warp = 0; warp < threadIdx.x / WARP; ++warp) below = below + of_warp[warp];
    return below;
}

enum Side { LEFT = -1, RIGHT = 1 };

// The block that grows from a seam. If several threads share it, only one of them is its writer.
struct Pool {
    Blocks blocks;
    bool is_writer;
    index_t seam, begin, end, first, last;
    double value;
    Sums sums;

    __device__ Pool(Blocks blocks, index_t number, index_t half, index_t seams, index_t m, bool is_writer)
        : blocks(blocks), is_writer(is_writer) {
        index_t row = number / seams * m;
        first = seam = row + (2 * (number % seams) + 1) * half, last = blocks.link[seam];
        begin = seam - half, end = min(seam + half, row + m);
        value = blocks.mean[seam], sums = sums_of(seam);
        if (is_writer) blocks.is_head[seam] = false;
    }

    __device__ Sums sums_of(index_t head) const { return {blocks.mean[head] * blocks.mass[head], blocks.mass[head]}; }

    // Returns whether a neighbour violated the order.
    __device__ bool take_neighbour() {
        index_t head;
        if (first > begin && blocks.mean[blocks.link[first - 1]] > value) {
            head = first = blocks.link[first - 1];
        } else if (last + 1 < end && blocks.mean[last + 1] < value) {
            head = last + 1;
            last = blocks.link[head];
        } else {
            return false;
        }
        if (is_writer) blocks.is_head[head] = false;
        sums = sums + sums_of(head), value = sums.total / sums.weight;
        return true;
    }

    // Each thread looks at an entry on one side. If that is a head, it compares it with the pool as that would be with
    // all nearer blocks in it. Returns whether there were heads and all of them were taken.
    __device__ bool take_window(Side side) {
        __shared__ int first_in_order, furthest;
        __shared__ Sums grown;
        int rank = threadIdx.x;
        index_t next = (side == LEFT ? first : last) + side, at = next + side * rank;
        bool is_head = begin <= at && at < end && blocks.is_head[at];
        __syncthreads();
        if (rank == 0) first_in_order = MAX_THREADS, furthest = -1;
        Sums own = is_head ? sums_of(at) : Sums{}, nearer = sums_below(own), pooled = sums + nearer;
        double level = nearer.weight ? pooled.total / pooled.weight : value;
        if (is_head && !(side == LEFT ? blocks.mean[at] > level : blocks.mean[at] < level)) atomicMin(&first_in_order, rank);
        __syncthreads();
        if (is_head && rank < first_in_order) blocks.is_head[at] = false, atomicMax(&furthest, rank);
        __syncthreads();
        if (furthest < 0) return false;
        if (rank == furthest) grown = pooled + own;
        __syncthreads();
        sums = grown, value = sums.total / sums.weight;
        if (side == LEFT) first = next - furthest;
        else last = blocks.link[next + furthest];
        return first_in_order == MAX_THREADS;
    }

    __device__ void store() const {
        blocks.mean[first] = value, blocks.mass[first] = sums.weight, blocks.is_head[first] = true;
        blocks.link[first] = last, blocks.link[last] = first;
        blocks.pooled_first[seam] = first, blocks.pooled_last[seam] = last;
    }
};

// `weights` may be null; otherwise it repeats every `period` entries.
KERNEL pool_start(const double* y, const double* weights, index_t period, double sign, Blocks blocks, index_t count) {
    index_t at = global_thread();
    if (at >= count) return;
    blocks.mean[at] = sign * y[at];
    blocks.mass[at] = weights ? weights[at % period] : 1.0;
    blocks.link[at] = at;
    blocks.is_head[at] = true;
}

// A thread for each of the `seams` of each point.
KERNEL pool_short_runs(Blocks blocks, index_t half, index_t seams, index_t points, index_t m) {
    if (global_thread() >= points * seams) return;
    Pool pool(blocks, global_thread(), half, seams, m, true);
    while (pool.take_neighbour()) {}
    pool.store();
}

// A thread block for each seam. Noise has few, long blocks, which suit the walk. Smooth data has many short ones.
KERNEL pool_long_runs(Blocks blocks, index_t half, index_t seams, index_t m) {
    Pool pool(blocks, blockIdx.x, half, seams, m, threadIdx.x == 0);
    for (index_t taken = 1; pool.take_neighbour(); ++taken) {
        if (taken % WALK) continue;
        while (pool.take_window(LEFT)) {}
        while (pool.take_window(RIGHT)) {}
    }
    __syncthreads();
    if (pool.is_writer) pool.store();
}

// An entry belongs to the block of the highest seam that pooled it. `top` is the last level's `half`.
KERNEL pool_finish(Blocks blocks, double sign, double* fit, index_t top, index_t count, index_t m) {
    index_t at = global_thread(), i = at % m, head = at;
    if (at >= count) return;
    for (index_t half = top; half > 0; half /= 2) {
        index_t seam = (i & -(2 * half)) + half, row = at - i;
        if (seam < m && blocks.pooled_first[row + seam] <= at && at <= blocks.pooled_last[row + seam]) {
            head = blocks.pooled_first[row + seam];
            break;
        }
    }
    fit[at] = sign * blocks.mean[head];
}
