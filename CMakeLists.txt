# Builds the CPU's kernels into one extension module. pip runs this, through tools/building/backend.py.
cmake_minimum_required(VERSION 3.20)
project(gpuproj LANGUAGES CXX)

option(GPUPROJ_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(GPUPROJ_KERNELS_ONLY "Leave out the module, which needs Python's headers for the target" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "gpuproj needs GCC or Clang, not ${CMAKE_CXX_COMPILER_ID}. Name one in the variable CXX.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}") # the loops that matter are marked

if(GPUPROJ_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -O1 -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" HAS_AVX)
set(INSTRUCTION_SETS baseline)
if(HAS_AVX)
  list(APPEND INSTRUCTION_SETS avx2 avx512)
endif()
set(FLAGS_avx2 -mavx2 -mfma)
set(FLAGS_avx512 ${FLAGS_avx2} -mavx512f -mavx512cd -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)

foreach(set IN LISTS INSTRUCTION_SETS)
  add_library(${set} OBJECT kernels/cpu/solvers.cpp kernels/cpu/passes.cpp)
  target_compile_definitions(${set} PRIVATE INSTRUCTION_SET=${set})
  # Products may fuse with sums, but no sum is reordered unless its loop says so. NaN and infinity keep their meaning.
  target_compile_options(${set} PRIVATE ${FLAGS_${set}} -ffp-contract=fast -fno-math-errno -fno-trapping-math
                                        -fopenmp-simd $<$<CXX_COMPILER_ID:Clang,AppleClang>:-Wno-pass-failed>)
endforeach()

if(GPUPROJ_KERNELS_ONLY)
  return()
endif()

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  message(FATAL_ERROR "gpuproj needs Python's C headers (Python.h), which this Python lacks. "
                      "Install python3-dev on Debian or Ubuntu, or python3-devel on Fedora.")
endif()
find_package(nanobind CONFIG REQUIRED)

nanobind_add_module(_gpuproj_kernels NB_STATIC NB_SUPPRESS_WARNINGS NOMINSIZE
                    kernels/cpu/module.cpp kernels/cpu/bind_solvers.cpp kernels/cpu/bind_small_call.cpp
                    kernels/cpu/bind_passes.cpp)
target_link_libraries(_gpuproj_kernels PRIVATE ${INSTRUCTION_SETS})
target_compile_definitions(_gpuproj_kernels PRIVATE $<$<BOOL:${HAS_AVX}>:HAS_AVX>)

# It lies beside the package and not in it, so that it is found from inside a checkout too.
install(TARGETS _gpuproj_kernels LIBRARY DESTINATION .)
install(DIRECTORY kernels/ DESTINATION gpuproj/kernels PATTERN cpu EXCLUDE)
