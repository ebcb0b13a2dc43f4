// Who works on a point. The solvers are written against the names below, which each device defines.
//
// A team is the threads that share a point: a thread block or a single thread on a GPU, and one thread on the CPU. Its
// scalars are the same in every thread, and every function that writes an array ends with a barrier.
//
//   team_rank(), team_size()    which of its threads this is, and how many it has
//   team_sync(), team_any()     barriers; the second also takes a vote
//   team_sum(), team_best()     reductions, which all threads must call and which are not barriers
//   FOR_THREADS(i, count)       shares some independent steps among the threads
//   Interrupt                   says that the caller has given up, which only the CPU can hear of
//
// A pack is the numbers that one thread takes at once: a SIMD register on the CPU, and a double on a GPU. It has the
// arithmetic of a double, and comparing packs gives a Mask for `?:`. Its lanes hold either neighbouring entries of one
// point's vector, or the same entry of several points.
//
//   PACK, padded(n)             the lanes in a pack, and the room for a vector that is taken in packs
//   FOR_PACKS(i, count)         FOR_THREADS for such a vector
//   pack_at(vector, i)          the pack that starts at this entry of it
//   splat(), as_single()        make a pack of one number, and round one to float32
//   lane_of(), set_lane()       read and write one lane
//   sum_of_lanes(), any_lane()  reduce a pack, and a mask
//   lesser(), greater()         of numbers or packs; a NaN in the first argument gives the second
//   BestOfPacks                 the index of the greatest positive score
//
// ROLLED, UNROLLED, INNER_LOOP and INDEPENDENT are hints for the loop that follows, and SUMS_AT_ONCE is how many sums a
// thread should interleave.
#pragma once

#ifdef __CUDACC__
#include "cuda/common.cuh"
#else
#include "cpu/team.h"
#endif

namespace {

DEVICE inline bool is_finite(double value) { return fabs(value) < infinity(); }

DEVICE inline double team_max(Best best) { return team_best(best).value; }

// Whether a length and its inverse are both below the largest.
template <typename Real>
DEVICE auto in_range(Real length, double largest) {
    return length < largest && length * largest > 1;
}

}  // namespace
