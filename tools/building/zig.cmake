# Builds with the Zig program that the variable GPUPROJ_ZIG names, for GPUPROJ_ZIG_TARGET or else for this machine.
if(DEFINED ENV{GPUPROJ_ZIG_TARGET})
  set(CMAKE_SYSTEM_NAME Generic) # nothing is linked, so CMake need not know the system's tools
  set(CMAKE_CXX_COMPILER "$ENV{GPUPROJ_ZIG}" c++ -target $ENV{GPUPROJ_ZIG_TARGET})
else()
  set(CMAKE_CXX_COMPILER "$ENV{GPUPROJ_ZIG}" c++ -mcpu=baseline) # Zig would use all that this processor has
  if(CMAKE_HOST_SYSTEM_NAME STREQUAL Linux)
    list(APPEND CMAKE_CXX_COMPILER -idirafter /usr/include) # Debian's Python.h includes a header from there
  endif()
endif()
set(CMAKE_CXX_FLAGS_INIT -g0)

# Zig builds its C++ library for each new way of linking, which takes long. So CMake's probes must not link.
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_CXX_COMPILER_ID_FLAGS_ALWAYS -c)
set(CMAKE_CXX_LINKER_DEPFILE_SUPPORTED FALSE)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

set(CMAKE_AR "$ENV{GPUPROJ_ZIG}" CACHE FILEPATH "")
set(CMAKE_CXX_ARCHIVE_CREATE "<CMAKE_AR> ar qcs <TARGET> <OBJECTS>")
set(CMAKE_CXX_ARCHIVE_APPEND "<CMAKE_AR> ar qs <TARGET> <OBJECTS>")
set(CMAKE_CXX_ARCHIVE_FINISH "")
