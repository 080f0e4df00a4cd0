// Lanes on a CPU: the elements of a SIMD register. This is the only file with intrinsics.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <type_traits>

#ifdef __SSE2__
#include <immintrin.h>
#else
#include <cmath>
#endif

// Before a loop whose indices must become constants, so that its small arrays can stay in registers.
#define TORCHBIQ_UNROLL _Pragma("GCC unroll 128")
// Before a loop around such loops, whose code must stay in the cache.
#define TORCHBIQ_LOOP _Pragma("GCC unroll 1")
// Before a loop whose length only a GPU's kernel knows when compiling, to unroll it there. `turns` must be no more than
// it can have: for Blackwell, NVRTC makes that many copies before it sees the length, and can run out of memory.
#define TORCHBIQ_UNROLL_ON_GPU(turns)
// Before such a loop that is to stay one.
#define TORCHBIQ_LOOP_ON_GPU
// Before a long formula. It is compiled once, with all that it calls written into it.
#define TORCHBIQ_HOT [[gnu::flatten, gnu::noinline]]

namespace torchbiq {

#ifdef __AVX512F__
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Index = std::ptrdiff_t;
using Floats = float __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));
template <class V> using Mask = decltype(V{} < V{});

// `bits` has a bit for each lane of a mask.
#ifdef __AVX512F__
inline Floats sqrt(Floats a) { return _mm512_maskz_sqrt_ps(0xFFFF, a); }
inline Doubles sqrt(Doubles a) { return _mm512_maskz_sqrt_pd(0xFF, a); }
inline unsigned bits(Mask<Floats> mask) { return _mm512_movepi32_mask(reinterpret_cast<__m512i>(mask)); }
inline unsigned bits(Mask<Doubles> mask) { return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask)); }
#elif defined(__AVX2__)
inline Floats sqrt(Floats a) { return _mm256_sqrt_ps(a); }
inline Doubles sqrt(Doubles a) { return _mm256_sqrt_pd(a); }
inline unsigned bits(Mask<Floats> mask) { return _mm256_movemask_ps(reinterpret_cast<Floats>(mask)); }
inline unsigned bits(Mask<Doubles> mask) { return _mm256_movemask_pd(reinterpret_cast<Doubles>(mask)); }
#elif defined(__SSE2__)
inline Floats sqrt(Floats a) { return _mm_sqrt_ps(a); }
inline Doubles sqrt(Doubles a) { return _mm_sqrt_pd(a); }
inline unsigned bits(Mask<Floats> mask) { return _mm_movemask_ps(reinterpret_cast<Floats>(mask)); }
inline unsigned bits(Mask<Doubles> mask) { return _mm_movemask_pd(reinterpret_cast<Doubles>(mask)); }
#else
inline Floats sqrt(Floats a) { return Floats{std::sqrt(a[0]), std::sqrt(a[1]), std::sqrt(a[2]), std::sqrt(a[3])}; }
inline Doubles sqrt(Doubles a) { return Doubles{std::sqrt(a[0]), std::sqrt(a[1])}; }
inline unsigned bits(Mask<Floats> mask) { return (mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8); }
inline unsigned bits(Mask<Doubles> mask) { return (mask[0] & 1) | (mask[1] & 2); }
#endif

// 1/√a for a positive, to within two roundings. On AVX-512 refining an estimate is twice as fast as dividing.
#ifdef __AVX512F__
inline Floats rsqrt(Floats a) {
  const Floats guess = _mm512_maskz_rsqrt14_ps(0xFFFF, a);
  return guess + (guess / 2) * (1 - a * guess * guess);
}
inline Doubles rsqrt(Doubles a) {
  const Doubles guess = _mm512_maskz_rsqrt14_pd(0xFF, a);
  const Doubles e = 1 - a * guess * guess;
  return guess + (guess * e) * ((0.5 + 0.375 * e) + (0.3125 * e) * e);  // the series of (1 - e)^(-1/2)
}
#else
inline Floats rsqrt(Floats a) { return 1 / sqrt(a); }
inline Doubles rsqrt(Doubles a) { return 1 / sqrt(a); }
#endif

inline Floats select(Mask<Floats> mask, Floats a, Floats b) { return mask ? a : b; }
inline Doubles select(Mask<Doubles> mask, Doubles a, Doubles b) { return mask ? a : b; }

inline Index count_of(unsigned lanes) { return __builtin_popcount(lanes); }
inline Index lowest_bit(std::uint64_t word) { return __builtin_ctzll(word); }

// Tells a GPU's compiler to read this memory again, and not to hold its content in registers.
inline void keep_in_memory(const void* /*first*/) {}

// Asks for memory that will soon be read.
inline void prefetch(const double* first, Index count) {
  constexpr Index kInCacheLine = 8;
  for (Index e = 0; e < count; e += kInCacheLine) __builtin_prefetch(first + e);
}

}  // namespace torchbiq
