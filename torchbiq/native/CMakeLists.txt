cmake_minimum_required(VERSION 3.18)
project(torchbiq_kernels LANGUAGES CXX)

option(TORCHBIQ_STRICT "Treat warnings as errors" OFF)
option(TORCHBIQ_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# The Python side refuses modules that were built from other sources than its own.
file(GLOB sources CONFIGURE_DEPENDS src/*.h src/*.cpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 fingerprint ${digests})

# One module for each instruction set, so that the linker cannot hand wide code to a machine that lacks it.
# They are top-level modules, which a clone's own torchbiq folder does not shadow.
function(add_kernels instruction_set)
  set(target _torchbiq_${instruction_set})
  nanobind_add_module(${target} NOMINSIZE NB_SUPPRESS_WARNINGS src/module.cpp)
  target_compile_definitions(${target} PRIVATE TORCHBIQ_MODULE=${target} TORCHBIQ_FINGERPRINT="${fingerprint}")
  # No -ffast-math: the margins of the bound assume IEEE arithmetic.
  target_compile_options(${target} PRIVATE -funroll-loops -fno-math-errno -ffp-contract=fast -Wall -Wextra ${ARGN})
  if(TORCHBIQ_STRICT)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(TORCHBIQ_SANITIZE)
    target_compile_options(${target} PRIVATE -O1 -g1 -fno-inline -fno-unroll-loops -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_definitions(${target} PRIVATE _GLIBCXX_ASSERTIONS)
    target_link_options(${target} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${target} LIBRARY DESTINATION .)
endfunction()

add_kernels(baseline)

# A universal build for macOS compiles each file for both of its processors, so it has only the baseline.
set(processors ${CMAKE_SYSTEM_PROCESSOR})
if(CMAKE_OSX_ARCHITECTURES)
  set(processors ${CMAKE_OSX_ARCHITECTURES})
endif()
if(processors MATCHES "^(x86_64|AMD64|amd64)$")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_torchbiq_baseline PRIVATE TORCHBIQ_WIDER_SETS)
endif()
