// Two vectors of doubles as one. The closed forms are long chains of dependent operations, which leave a core
// waiting; two independent chains side by side fill those waits. It has `select` in place of `?:`.
#pragma once

#include "lanes.h"

namespace torchbiq {

struct WideMask {
  Mask<Doubles> low, high;

  friend WideMask operator&(WideMask a, WideMask b) { return {a.low & b.low, a.high & b.high}; }
  friend WideMask operator|(WideMask a, WideMask b) { return {a.low | b.low, a.high | b.high}; }
  friend unsigned bits(WideMask a) { return bits(a.low) | bits(a.high) * bit(kLanes<Doubles>); }
};

struct Wide {
  Doubles low, high;

  Wide() = default;
  Wide(Doubles first, Doubles second) : low(first), high(second) {}
  Wide(double a) : low(splat<Doubles>(a)), high(low) {}

  // GCC and Clang let a vector's elements alias it.
  double& operator[](Index lane) { return reinterpret_cast<double*>(this)[lane]; }
  double operator[](Index lane) const { return reinterpret_cast<const double*>(this)[lane]; }
  Wide& operator+=(Wide b) { return *this = *this + b; }
  Wide& operator-=(Wide b) { return *this = *this - b; }
  Wide& operator*=(Wide b) { return *this = *this * b; }

  friend Wide operator-(Wide a) { return {-a.low, -a.high}; }
  friend Wide operator+(Wide a, Wide b) { return {a.low + b.low, a.high + b.high}; }
  friend Wide operator-(Wide a, Wide b) { return {a.low - b.low, a.high - b.high}; }
  friend Wide operator*(Wide a, Wide b) { return {a.low * b.low, a.high * b.high}; }
  friend Wide operator/(Wide a, Wide b) { return {a.low / b.low, a.high / b.high}; }
  friend WideMask operator<(Wide a, Wide b) { return {a.low < b.low, a.high < b.high}; }
  friend WideMask operator<=(Wide a, Wide b) { return {a.low <= b.low, a.high <= b.high}; }
  friend WideMask operator==(Wide a, Wide b) { return {a.low == b.low, a.high == b.high}; }
  friend WideMask operator>(Wide a, Wide b) { return b < a; }
  friend WideMask operator>=(Wide a, Wide b) { return b <= a; }
  friend Wide select(WideMask m, Wide a, Wide b) { return {m.low ? a.low : b.low, m.high ? a.high : b.high}; }
  friend Wide sqrt(Wide a) { return {sqrt(a.low), sqrt(a.high)}; }
  friend Wide rsqrt(Wide a) { return {rsqrt(a.low), rsqrt(a.high)}; }
};

}  // namespace torchbiq
