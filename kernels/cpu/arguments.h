// Reads Python's arrays and records for the kernels. An array of the wrong type, layout or size is refused.
//
// A pointer lasts as long as the array that it came from, which the caller holds until the kernel has returned.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <climits>
#include <cstdint>
#include <type_traits>

#include "kernels.h"

namespace nb = nanobind;

template <typename T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using AnyArray = nb::ndarray<nb::ro, nb::device::cpu>;

inline void require(bool holds, const char* name) {
    if (!holds) nb::raise("a kernel cannot take its argument `%s`: the type, layout or shape is wrong", name);
}

template <typename T>
bool is_aligned(const T* data) {
    return (uintptr_t)data % alignof(T) == 0;
}

inline Shape shape_of(nb::handle matrix, const char* name) {
    auto array = nb::cast<AnyArray>(matrix, false);
    require(array.ndim() == 2, name);
    return {(index_t)array.shape(0), (index_t)array.shape(1)};
}

inline index_t size_of(nb::handle array) { return (index_t)nb::cast<AnyArray>(array, false).size(); }

template <typename T>
bool holds_type(nb::handle array) {
    return nb::cast<AnyArray>(array, false).dtype() == nb::dtype<T>();
}

// The solvers count rows and generators in an int, with some room for padding.
inline Sizes checked_sizes(index_t points, index_t m, index_t n) {
    constexpr index_t MOST = INT_MAX - 1024;
    if (m > MOST || n > MOST) throw nb::value_error("A has more rows or columns than the solvers can count");
    return {points, (int)m, (int)n};
}

template <typename T>
Array<T> array_of(nb::handle value, const char* name) {
    Array<T> array;
    require(nb::try_cast(value, array, false) && is_aligned(array.data()), name);
    return array;
}

template <typename T>
T* data_of(nb::handle value, index_t size, const char* name) {
    auto array = array_of<T>(value, name);
    require((index_t)array.size() == size, name);
    return array.data();
}

// An empty array gives a null pointer.
template <typename T>
T* optional_data_of(nb::handle value, index_t size, const char* name) {
    auto array = array_of<T>(value, name);
    require(!array.size() || (index_t)array.size() == size, name);
    return array.size() ? array.data() : nullptr;
}

inline PerPoint per_point_of(nb::handle value, index_t points, index_t width, const char* name) {
    auto array = array_of<const double>(value, name);
    auto size = (index_t)array.size();
    require(size == 0 || size == width || size == points * width, name);
    return {size ? array.data() : nullptr, size > width ? width : 0};
}

// One of the records of gpuproj/backends/state.py.
struct Record {
    nb::handle record;

    template <typename T>
    T* array(const char* name, index_t size) const {
        return data_of<T>(record.attr(name), size, name);
    }

    template <typename T>
    T* optional(const char* name, index_t size) const {
        return optional_data_of<T>(record.attr(name), size, name);
    }

    PerPoint per_point(const char* name, index_t points, index_t width) const {
        return per_point_of(record.attr(name), points, width, name);
    }

    PerPoint needed_per_point(const char* name, index_t points, index_t width) const {
        PerPoint array = per_point(name, points, width);
        require(array.data, name);
        return array;
    }

    template <typename T>
    T number(const char* name) const {
        return nb::cast<T>(record.attr(name));
    }

    Shape shape(const char* name) const { return shape_of(record.attr(name), name); }
};

// A rule is a record that holds nothing but floats.
template <typename Rule>
Rule rule_of(nb::handle record) {
    constexpr size_t COUNT = sizeof(Rule) / sizeof(double);
    auto fields = nb::cast<nb::tuple>(record);
    require(fields.size() == COUNT, "rule");
    double numbers[COUNT];
    for (size_t i = 0; i < COUNT; ++i) numbers[i] = nb::cast<double>(fields[i]);
    Rule rule;
    __builtin_memcpy(&rule, numbers, sizeof rule);
    return rule;
}

// Runs a kernel without the GIL. Its arguments are read first.
template <typename Kernel, typename... Arguments>
auto run(Kernel kernel, const Arguments&... arguments) {
    nb::gil_scoped_release released;
    return kernel(arguments...);
}

// The tables of the instruction set in use.
const Solvers& solvers();
const Passes& passes();

void bind_solvers(nb::module_& module);
void bind_small_call(nb::module_& module);
void bind_passes(nb::module_& module);
