// What every kernel starts from, on either device. Arrays are row-major, with a point in each row.
#pragma once

#ifdef __CUDACC__
#define DEVICE __device__
#define ALWAYS_INLINE __forceinline__
#else
#define DEVICE
#define ALWAYS_INLINE inline __attribute__((always_inline))
#endif

using index_t = long long;

constexpr double EPS = 2.220446049250313e-16;

// The CPU's code is compiled once for each instruction set. Unnamed namespaces keep the linker from mixing them up.
namespace {

// The largest value on offer, with ties going to the lower index. An index of -1 offers nothing.
struct Best {
    double value;
    int index;

    DEVICE void offer(double other_value, int other_index) {
        bool better = index < 0 || other_value > value || (other_value == value && other_index < index);
        if (other_index >= 0 && better) {
            value = other_value;
            index = other_index;
        }
    }
};

template <typename Number>
DEVICE void exchange(Number& a, Number& b) {
    Number first = a;
    a = b;
    b = first;
}

template <typename Whole>
DEVICE Whole fewer(Whole a, Whole b) {
    return a < b ? a : b;
}

}  // namespace
