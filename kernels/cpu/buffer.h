// Memory for the length of one call.
#pragma once
#include <stddef.h>

#include "../basics.h"

namespace {

// It is aligned for any pack. If there is none to be had, the exception becomes Python's MemoryError.
class Buffer {
   public:
    explicit Buffer(index_t doubles) : block((char*)::operator new(sizeof(double) * doubles + ALIGNMENT)) {}
    ~Buffer() { ::operator delete(block); }
    Buffer(const Buffer&) = delete;
    Buffer& operator=(const Buffer&) = delete;

    double* data() const { return (double*)(block + (ALIGNMENT - (size_t)block % ALIGNMENT)); }

   private:
    static constexpr size_t ALIGNMENT = 64;
    char* block;
};

inline void fill(double* vector, index_t count, double value) {
    for (index_t i = 0; i < count; ++i) vector[i] = value;
}

}  // namespace
