// Memory for the length of one call.
#pragma once
#include <stddef.h>

#include "../basics.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace {

// It is aligned for any pack. If there is none to be had, the exception becomes Python's MemoryError.
class Buffer {
   public:
    explicit Buffer(index_t doubles) {
        size_t bytes = sizeof(double) * doubles + ALIGNMENT;
        is_standard = bytes >= LEAST_KEPT && bytes <= STANDARD;
        for (int i = 0; i < SPARES && is_standard && !block; ++i) block = swap_spare(i, nullptr);
        if (!block) block = (char*)::operator new(is_standard ? STANDARD : bytes);
#ifdef __SANITIZE_ADDRESS__  // the block is longer than was asked for, which would hide an overrun
        ASAN_POISON_MEMORY_REGION(block, is_standard ? STANDARD : bytes);
        ASAN_UNPOISON_MEMORY_REGION(data(), sizeof(double) * doubles);
#endif
    }

    ~Buffer() {
        for (int i = 0; i < SPARES && is_standard && block; ++i) block = swap_spare(i, block);
        ::operator delete(block);
    }

    Buffer(const Buffer&) = delete;
    Buffer& operator=(const Buffer&) = delete;

    double* data() const { return (double*)(block + (ALIGNMENT - (size_t)block % ALIGNMENT)); }

   private:
    static constexpr size_t ALIGNMENT = 64;
    // The system would take back a block of this size, and faulting it in again costs a call a quarter of its time.
    // So a few are kept for the next call. The part of one that is not used takes no memory.
    static constexpr size_t LEAST_KEPT = 1 << 17, STANDARD = 1 << 22;
    static constexpr int SPARES = 4;

    static char* swap_spare(int i, char* given) {
        static char* spares[SPARES];
        return __atomic_exchange_n(spares + i, given, __ATOMIC_ACQ_REL);
    }

    char* block = nullptr;
    bool is_standard;
};

inline void fill(double* vector, index_t count, double value) {
    for (index_t i = 0; i < count; ++i) vector[i] = value;
}

}  // namespace
