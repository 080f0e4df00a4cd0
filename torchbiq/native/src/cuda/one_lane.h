// Lanes on a GPU: a vector has one, which is its thread. This file offers what simd.h does, and explains its macros.
//
// Threads share nothing and never wait for each other, so no kernel has shared memory, an atomic or a barrier.
#pragma once

#include "cuda/std.h"

#define TORCHBIQ_PRAGMA(text) _Pragma(#text)
#define TORCHBIQ_UNROLL _Pragma("unroll")
#define TORCHBIQ_LOOP _Pragma("unroll 1")
#define TORCHBIQ_UNROLL_ON_GPU(turns) TORCHBIQ_PRAGMA(unroll(turns))
#define TORCHBIQ_LOOP_ON_GPU TORCHBIQ_LOOP
// A call would pass its arrays through memory.
#define TORCHBIQ_HOT __forceinline__
// Asking for just one block on each multiprocessor lets a thread have all the registers that there are.
#define TORCHBIQ_KERNEL extern "C" __global__ void __launch_bounds__(TORCHBIQ_THREADS, 1)

namespace torchbiq {

using Index = std::ptrdiff_t;

// The place of this thread among all of its launch.
inline Index thread_number() { return Index{blockIdx.x} * TORCHBIQ_THREADS + threadIdx.x; }

struct OneMask {
  bool holds;

  explicit operator bool() const { return holds; }
  bool& operator[](Index /*lane*/) { return holds; }
  bool operator[](Index /*lane*/) const { return holds; }
  OneMask& operator&=(OneMask b) { return *this = *this & b; }
  OneMask& operator|=(OneMask b) { return *this = *this | b; }

  friend OneMask operator~(OneMask a) { return {!a.holds}; }
  friend OneMask operator&(OneMask a, OneMask b) { return {a.holds && b.holds}; }
  friend OneMask operator|(OneMask a, OneMask b) { return {a.holds || b.holds}; }
  friend unsigned bits(OneMask a) { return a.holds ? 1 : 0; }
};

template <class T> struct OneLane {
  T number;

  OneLane() = default;
  OneLane(T a) : number(a) {}

  T& operator[](Index /*lane*/) { return number; }
  T operator[](Index /*lane*/) const { return number; }
  OneLane& operator+=(OneLane b) { return *this = *this + b; }
  OneLane& operator-=(OneLane b) { return *this = *this - b; }
  OneLane& operator*=(OneLane b) { return *this = *this * b; }

  friend OneLane operator-(OneLane a) { return -a.number; }
  friend OneLane operator+(OneLane a, OneLane b) { return a.number + b.number; }
  friend OneLane operator-(OneLane a, OneLane b) { return a.number - b.number; }
  friend OneLane operator*(OneLane a, OneLane b) { return a.number * b.number; }
  friend OneLane operator/(OneLane a, OneLane b) { return a.number / b.number; }
  friend OneMask operator<(OneLane a, OneLane b) { return {a.number < b.number}; }
  friend OneMask operator<=(OneLane a, OneLane b) { return {a.number <= b.number}; }
  friend OneMask operator==(OneLane a, OneLane b) { return {a.number == b.number}; }
  friend OneMask operator>(OneLane a, OneLane b) { return b < a; }
  friend OneMask operator>=(OneLane a, OneLane b) { return b <= a; }
  friend OneLane select(OneMask mask, OneLane a, OneLane b) { return mask ? a.number : b.number; }
};

using Floats = OneLane<float>;
using Doubles = OneLane<double>;
template <class V> using Mask = OneMask;

inline Floats sqrt(Floats a) { return ::sqrtf(a.number); }
inline Doubles sqrt(Doubles a) { return ::sqrt(a.number); }
// CUDA's own are within two roundings too.
inline Floats rsqrt(Floats a) { return ::rsqrtf(a.number); }
inline Doubles rsqrt(Doubles a) { return ::rsqrt(a.number); }

inline Index count_of(unsigned lanes) { return lanes & 1U; }
inline Index lowest_bit(std::uint64_t word) { return __ffsll(static_cast<std::int64_t>(word)) - 1; }
// NOLINTNEXTLINE(portability-no-assembler): it is empty, and only speaks to the compiler
inline void keep_in_memory(const void* first) { asm volatile("" : : "l"(first) : "memory"); }
inline void prefetch(const double* /*first*/, Index /*count*/) {}

}  // namespace torchbiq
