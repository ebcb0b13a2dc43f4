// The extension module, and its choice of an instruction set.
#include <atomic>
#include <cstring>

#ifdef HAS_AVX
#include <cpuid.h>
#endif

#include "arguments.h"

namespace {

struct InstructionSet {
    const char* name;
    const Solvers* solvers;
    const Passes* passes;
};

// Each needs all that those before it do.
constexpr InstructionSet INSTRUCTION_SETS[] = {
    {"baseline", &baseline::solvers, &baseline::passes},
#ifdef HAS_AVX
    {"avx2", &avx2::solvers, &avx2::passes},
    {"avx512", &avx512::solvers, &avx512::passes},
#endif
};

std::atomic<const InstructionSet*> in_use = INSTRUCTION_SETS;

// The processor must have the instructions, and the system must save their registers.
int count_usable() {
#ifdef HAS_AVX
    constexpr unsigned BASIC = bit_OSXSAVE | bit_AVX | bit_FMA;
    constexpr unsigned AVX512 = bit_AVX512F | bit_AVX512CD | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL;
    constexpr unsigned SAVES_AVX = 0x06, SAVES_AVX512 = 0xe0;
    unsigned eax, ebx, ecx, edx, saved;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || (ecx & BASIC) != BASIC) return 1;
    asm volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !(ebx & bit_AVX2) || (saved & SAVES_AVX) != SAVES_AVX)
        return 1;
    return (ebx & AVX512) == AVX512 && (saved & SAVES_AVX512) == SAVES_AVX512 ? 3 : 2;
#else
    return 1;
#endif
}

nb::list usable_names() {
    nb::list names;
    for (int i = 0; i < count_usable(); ++i) names.append(INSTRUCTION_SETS[i].name);
    return names;
}

void use(const char* name) {
    for (int i = 0; i < count_usable(); ++i) {
        if (std::strcmp(name, INSTRUCTION_SETS[i].name) == 0) {
            in_use = INSTRUCTION_SETS + i;
            return;
        }
    }
    throw nb::value_error("this machine cannot use that instruction set");
}

}  // namespace

const Solvers& solvers() { return *in_use.load()->solvers; }
const Passes& passes() { return *in_use.load()->passes; }

NB_MODULE(_gpuproj_kernels, module) {
    nb::set_leak_warnings(false);  // a worker thread may hold a function until the process ends
    in_use = INSTRUCTION_SETS + count_usable() - 1;
    module.def("instruction_set", [] { return in_use.load()->name; });
    module.def("usable_instruction_sets", usable_names);
    module.def("use_instruction_set", use);
    bind_solvers(module);
    bind_small_call(module);
    bind_passes(module);
}
