# Builds the module `kernels` once for each instruction set, into ipt_sparse/_native/<set>/.
cmake_minimum_required(VERSION 3.18...3.31)
project(ipt_sparse LANGUAGES CXX)

option(IPT_SPARSE_STRICT "Treat warnings as errors" OFF)
option(IPT_SPARSE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
set(IPT_SPARSE_SETS "" CACHE STRING "The instruction sets besides the baseline; by default, all")
set(IPT_SPARSE_OUTPUT "${CMAKE_BINARY_DIR}/modules" CACHE PATH "Where the folders of modules go")

# An editable install is the checkout on Python's path, with the modules beside their sources. So
# another checkout that comes earlier on the path is never mixed up with this one.
if(SKBUILD_STATE STREQUAL "editable")
  set(IPT_SPARSE_OUTPUT "${PROJECT_SOURCE_DIR}/ipt_sparse/_native")
  file(WRITE "${CMAKE_BINARY_DIR}/ipt_sparse.pth" "${PROJECT_SOURCE_DIR}\n")
  install(FILES "${CMAKE_BINARY_DIR}/ipt_sparse.pth" DESTINATION .)
endif()

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM" OR MSVC)
  message(FATAL_ERROR "The kernels need the vector types of GCC or Clang.")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# bindings/module.cpp asks the processor for the same features.
set(flags_avx2 -mavx2 -mfma -mbmi -mbmi2)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512vl -mavx512dq -mavx512bw)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" IS_X86_64)
if(IS_X86_64 AND NOT IPT_SPARSE_SETS)
  set(IPT_SPARSE_SETS avx2 avx512)
endif()
set(sets baseline ${IPT_SPARSE_SETS})
list(REMOVE_DUPLICATES sets)

add_library(options INTERFACE)
target_link_libraries(options INTERFACE Threads::Threads)
# Complex numbers are also read as pairs of reals. Multiply-adds are fused everywhere, since the bits
# would otherwise depend on the width of a panel, and so on the number of threads.
target_compile_options(options INTERFACE
  -Wall -Wextra -Wno-psabi -fno-strict-aliasing -fno-math-errno -fno-trapping-math -ffp-contract=fast
  "$<$<CXX_COMPILER_ID:GNU>:--param=avoid-fma-max-bits=0>"
  "$<$<BOOL:${IPT_SPARSE_STRICT}>:-Werror>")
if(IPT_SPARSE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(options INTERFACE ${sanitizers} -O1)
  target_link_options(options INTERFACE ${sanitizers})
endif()

set(native ipt_sparse/_native)
nanobind_build_library(nanobind-static AS_SYSINCLUDE)
add_library(shared OBJECT ${native}/bindings/module.cpp ${native}/src/arrays.cpp ${native}/src/pool.cpp)
target_link_libraries(shared PRIVATE options nanobind-static)
target_compile_definitions(shared PRIVATE
  IPT_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")
set_source_files_properties(${native}/bindings/module.cpp PROPERTIES COMPILE_OPTIONS -Os)

set(kernels sweep small algebra vectors layout csr csr_product csr_strip series product_states
            product_residuals fci_matrix fci_product fci_density)
list(TRANSFORM kernels REPLACE "(.+)" "${native}/src/\\1.cpp")
# Its vectors are written out. Those that GCC would add, for a single column, are slower than none.
set_source_files_properties(${native}/src/csr_product.cpp PROPERTIES COMPILE_OPTIONS -fno-tree-vectorize)
foreach(set IN LISTS sets)
  nanobind_add_module(${set} NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS $<TARGET_OBJECTS:shared> ${kernels})
  target_link_libraries(${set} PRIVATE options)
  target_compile_options(${set} PRIVATE ${flags_${set}})
  set_target_properties(${set} PROPERTIES
    OUTPUT_NAME kernels LIBRARY_OUTPUT_DIRECTORY "${IPT_SPARSE_OUTPUT}/${set}")
  if(NOT SKBUILD_STATE STREQUAL "editable")
    install(TARGETS ${set} LIBRARY DESTINATION ${native}/${set})
  endif()
endforeach()
