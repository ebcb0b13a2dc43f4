// The entries that a thread takes in a fused step, which on the CPU are all of one point's.
#pragma once
#include "team.h"

namespace {

struct Span {
    index_t row, n;
};

}  // namespace

// The further arguments name the loop's sums.
#define FOR_SPAN(j, span, ...) SUMMING(__VA_ARGS__) for (index_t j = 0; j < (span).n; ++j)
