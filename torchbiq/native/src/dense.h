// Factorisations of square matrices that are stored row by row, one matrix in each lane.
#pragma once

#include "lanes.h"

namespace torchbiq {

// Cholesky's factor, in place in the lower triangle, with the reciprocals on its diagonal. Returns where it exists.
inline Mask<Doubles> cholesky(Doubles* a, Index n) {
  Mask<Doubles> definite = ~Mask<Doubles>{};
  TORCHBIQ_LOOP_ON_GPU
  for (Index i = 0; i < n; ++i) {
    Doubles* row = a + i * n;
    TORCHBIQ_LOOP_ON_GPU
    for (Index k = 0; k < i; ++k) row[k] = (row[k] - dot(row, a + k * n, k)) * a[k * n + k];
    const Doubles pivot = row[i] - dot(row, row, i);
    definite &= pivot > 0;
    row[i] = definite ? 1 / sqrt(pivot) : Doubles{};
  }
  return definite;
}

// b becomes L⁻¹ b, which is known to start with `zeros` zeros.
inline void solve_lower(const Doubles* factor, Index n, Doubles* b, Index zeros = 0) {
  TORCHBIQ_LOOP_ON_GPU
  for (Index i = zeros; i < n; ++i)
    b[i] = (b[i] - dot(factor + i * n + zeros, b + zeros, i - zeros)) * factor[i * n + i];
}

// b becomes L⁻ᵀ b.
inline void solve_upper(const Doubles* factor, Index n, Doubles* b) {
  TORCHBIQ_LOOP_ON_GPU
  for (Index i = n - 1; i >= 0; --i) {
    b[i] *= factor[i * n + i];
    add_multiple(b, -b[i], factor + i * n, i);
  }
}

inline void rotate(Doubles& a, Doubles& b, Doubles cosine, Doubles sine) {
  const Doubles old = a;
  a = cosine * old - sine * b;
  b = sine * old + cosine * b;
}

// The eigenvector of the smallest eigenvalue of a symmetric matrix, which Jacobi's rotations make diagonal. It comes
// first in `vectors`, which is zeroed room for n of them.
inline void lowest_eigenvector(Doubles* a, Index n, Doubles* vectors) {
  constexpr int kMaxSweeps = 30;          // they converge quadratically, so this only bounds the loop
  constexpr int kNegligibleDivisor = 64;  // entries this far below a rounding do not add up to one
  for (Index i = 0; i < n; ++i) vectors[i * n + i] += 1;
  const Doubles negligible = kEps<Doubles> / kNegligibleDivisor * sqrt(dot(a, a, n * n));
  bool turned = true;
  TORCHBIQ_LOOP_ON_GPU
  for (int sweep = 0; sweep < kMaxSweeps && turned; ++sweep) {
    turned = false;
    TORCHBIQ_LOOP_ON_GPU
    for (Index p = 0; p < n; ++p) {
      TORCHBIQ_LOOP_ON_GPU
      for (Index q = p + 1; q < n; ++q) {
        const Doubles off = a[p * n + q];
        const Doubles first = a[p * n + p];
        const Doubles second = a[q * n + q];
        const Doubles gap = second - first;
        const Mask<Doubles> needed = abs(off) > negligible;
        if (bits(needed) == 0) continue;
        turned = true;
        const Doubles tangent =
            needed ? 2 * off / (gap + with_sign_of(sqrt(gap * gap + 4 * off * off), gap)) : Doubles{};
        const Doubles cosine = 1 / sqrt(1 + tangent * tangent);
        const Doubles sine = tangent * cosine;
        TORCHBIQ_LOOP_ON_GPU
        for (Index k = 0; k < n; ++k) {
          rotate(vectors[p * n + k], vectors[q * n + k], cosine, sine);
          rotate(a[p * n + k], a[q * n + k], cosine, sine);
          a[k * n + p] = k == p || k == q ? a[k * n + p] : a[p * n + k];
          a[k * n + q] = k == p || k == q ? a[k * n + q] : a[q * n + k];
        }
        a[p * n + p] = first - tangent * off;
        a[q * n + q] = second + tangent * off;
        a[p * n + q] = a[q * n + p] = Doubles{};
      }
    }
  }
  Doubles lowest = a[0];
  TORCHBIQ_LOOP_ON_GPU
  for (Index i = 1; i < n; ++i) {
    const Mask<Doubles> lower = a[i * n + i] < lowest;
    lowest = lower ? a[i * n + i] : lowest;
    for (Index k = 0; k < n; ++k) vectors[k] = lower ? vectors[i * n + k] : vectors[k];
  }
}

}  // namespace torchbiq
