// Linear algebra in two and three dimensions, as in _closed_forms.py. A symmetric matrix is its upper triangle.
#pragma once

#include "lanes.h"
#include "tuning.h"

namespace torchbiq {

constexpr Index triangle(Index n) { return n * (n + 1) / 2; }
template <Index N> constexpr Index kTriangle = triangle(N);  // GCC unrolls no loop whose bound is a call

// Where entry (i, k) of a symmetric matrix of size n lies in its upper triangle.
constexpr Index place(Index n, Index i, Index k) {
  const Index low = i < k ? i : k;
  return low * (2 * n - low - 1) / 2 + (i + k - low);
}

// The entries of an upper triangle, in order.
template <Index N> constexpr std::array<std::array<Index, 2>, triangle(N)> pairs() {
  std::array<std::array<Index, 2>, triangle(N)> all{};
  for (Index i = 0; i < N; ++i) {
    for (Index k = i; k < N; ++k) all[place(N, i, k)] = {i, k};
  }
  return all;
}

template <class V, Index N> using Vector = std::array<V, static_cast<std::size_t>(N)>;
template <class V, Index N> using Symmetric = std::array<V, triangle(N)>;
// f(x, y) = pack(x, x)ᵀ matrix pack(y, y)
template <class V, Index M, Index N> using Packed = std::array<Symmetric<V, N>, triangle(M)>;

// An entry of a packed form's unfolding, whose rows and columns go by `i N + j`.
template <Index M, Index N, class Form> auto& unfolded(Form& form, Index row, Index column) {
  return form[place(M, row / N, column / N)][place(N, row % N, column % N)];
}

template <class V, class W, std::size_t N> V dot(const std::array<V, N>& a, const std::array<W, N>& b) {
  V total = a[0] * b[0];
  for (std::size_t i = 1; i < N; ++i) total += a[i] * b[i];
  return total;
}

template <class V, std::size_t N> std::array<V, N> operator*(V factor, std::array<V, N> a) {
  for (V& entry : a) entry *= factor;
  return a;
}

template <class V, std::size_t N> std::array<V, N> operator+(std::array<V, N> a, const std::array<V, N>& b) {
  for (std::size_t i = 0; i < N; ++i) a[i] += b[i];
  return a;
}

template <class V, std::size_t N> std::array<V, N> select(Mask<V> mask, std::array<V, N> a, const std::array<V, N>& b) {
  for (std::size_t i = 0; i < N; ++i) a[i] = select(mask, a[i], b[i]);
  return a;
}

template <class V, std::size_t N> std::array<V, N> normalized(const std::array<V, N>& a) {
  return rsqrt(dot(a, a)) * a;
}

// `a` or its negative, whichever has its largest component positive. Of components that nearly tie, the first decides.
template <class V, std::size_t N> std::array<V, N> with_canonical_sign(std::array<V, N> a) {
  V largest{};
  for (const V& entry : a) largest = max(largest, abs(entry));
  V leader = a[N - 1];
  for (Index i = Index{N} - 2; i >= 0; --i)
    leader = select(abs(a[i]) >= (1 - tuning::kSignTie) * largest, a[i], leader);
  for (V& entry : a) entry = with_sign_of(entry, leader) + 0.0;  // 0, never -0
  return a;
}

template <class V, std::size_t N> std::array<V, N> times(const Symmetric<V, N>& matrix, const std::array<V, N>& a) {
  std::array<V, N> image;
  for (Index i = 0; i < Index{N}; ++i) {
    image[i] = matrix[place(N, i, 0)] * a[0];
    for (Index k = 1; k < Index{N}; ++k) image[i] += matrix[place(N, i, k)] * a[k];
  }
  return image;
}

// The numbers for which `dot(matrix, pack(a, b))` is `aᵀ matrix b`.
template <class V, std::size_t N> Symmetric<V, N> pack(const std::array<V, N>& a, const std::array<V, N>& b) {
  Symmetric<V, N> packed;
  for (Index i = 0; i < Index{N}; ++i) {
    for (Index k = i; k < Index{N}; ++k) packed[place(N, i, k)] = i == k ? a[i] * b[i] : a[i] * b[k] + a[k] * b[i];
  }
  return packed;
}

// C(u, v) from `pack(u, v)`.
template <class V, class W, std::size_t R, std::size_t C>
std::array<V, R> contract(const std::array<std::array<V, C>, R>& matrix, const std::array<W, C>& packed) {
  std::array<V, R> result;
  for (std::size_t r = 0; r < R; ++r) result[r] = dot(matrix[r], packed);
  return result;
}

template <class V, std::size_t R, std::size_t C> void multiply(std::array<std::array<V, C>, R>& matrix, V factor) {
  for (auto& row : matrix) {
    for (V& entry : row) entry *= factor;
  }
}

template <class V, std::size_t R, std::size_t C>
std::array<std::array<V, R>, C> transposed(const std::array<std::array<V, C>, R>& matrix) {
  std::array<std::array<V, R>, C> result;
  for (std::size_t r = 0; r < R; ++r) {
    for (std::size_t c = 0; c < C; ++c) result[c][r] = matrix[r][c];
  }
  return result;
}

// An orthonormal basis of what is normal to a unit vector.
template <class V> std::array<Vector<V, 2>, 1> tangents(const Vector<V, 2>& a) { return {{{-a[1], a[0]}}}; }

template <class V> std::array<Vector<V, 3>, 2> tangents(const Vector<V, 3>& a) {
  const V last = a[2] + with_sign_of(splat<V>(1), a[2]);
  const V inverse = 1 / (1 + abs(a[2]));
  const V first = a[0] * inverse;
  const V second = a[1] * inverse;
  const V mixed = -first * a[1];
  return {{{1 - first * a[0], mixed, -first * last}, {mixed, 1 - second * a[1], -second * last}}};
}

// Too small to matter beside entries of size one, yet its cube does not underflow.
template <class V> V negligible() { return splat<V>(kIsSingle<V> ? 1e-12 : 1e-100); }

// 2 cos(acos(t)/3) to 3e-5, for t >= -1.
template <class V> V cosine(V t) {
  const V square = max(1 + t, negligible<V>());
  const V s = square * rsqrt(square);
  const V linear = 1 + s * splat<V>(tuning::kCosine1);
  const V higher = (splat<V>(tuning::kCosine2) + s * splat<V>(tuning::kCosine3)) + square * splat<V>(tuning::kCosine4);
  return linear + square * higher;
}

// A 3 × 3 matrix has the eigenvalues `mean + 2 radius cos((acos(t) + 2πk)/3)`.
template <class V> struct Cubic {
  V mean, variance, determinant;  // the last two of the traceless part

  [[nodiscard]] V radius() const { return variance * rsqrt(variance); }
  [[nodiscard]] V t() const { return determinant / 2 * rsqrt(variance) * (rsqrt(variance) * rsqrt(variance)); }
  [[nodiscard]] V rough_lowest() const { return mean - radius() * cosine(-t()); }
};

template <class V> Cubic<V> cubic(const Symmetric<V, 3>& m) {
  const V mean = (m[0] + m[3] + m[5]) * splat<V>(1.0 / 3);
  const V a = m[0] - mean;
  const V b = m[1];
  const V c = m[2];
  const V d = m[3] - mean;
  const V e = m[4];
  const V f = -(a + d);
  const V variance = ((b * b + c * c + e * e) + (a * a - d * f)) * splat<V>(1.0 / 3) + negligible<V>();
  const V determinant = (2 * b * c * e - a * e * e - d * c * c) + f * (a * d - b * b);
  return {mean, variance, determinant};
}

// The eigenvalues and unit eigenvectors, with the smallest first.
template <class V, Index N> struct Eigensystem {
  Vector<V, N> values;
  std::array<Vector<V, N>, N> vectors;
};

template <class V> Eigensystem<V, 2> eigensystem(const Symmetric<V, 2>& m) {
  const V half = (m[0] - m[2]) / 2;
  const V mean = m[0] - half;
  const V radius = sqrt(half * half + m[1] * m[1]);
  const V longer = abs(half) + radius + negligible<V>();
  const Vector<V, 2> lowest = normalized(select(half > 0, Vector<V, 2>{-m[1], longer}, Vector<V, 2>{longer, -m[1]}));
  return {{mean - radius, mean + radius}, {lowest, tangents(lowest)[0]}};
}

// Splits off the eigenvalue that lies farthest from the others. Unlike the cubic's formula this is accurate where
// two nearly agree, as the shear moduli of rubber do beside its bulk modulus.
template <class V> Eigensystem<V, 3> eigensystem(const Symmetric<V, 3>& m) {
  const Cubic<V> roots = cubic(m);
  const V t = abs(roots.t());
  V root = cosine(t);
  const V inverse_slope = 1 / (3 * root * root - 3);  // of r³ - 3r - 2t, for three steps of the chord method
  for (int step = 0; step < 3; ++step) root -= (root * (root * root - 3) - 2 * t) * inverse_slope;
  const V shift = with_sign_of(roots.radius() * root, roots.determinant);
  const V value = roots.mean + shift;

  const V a0 = m[0] - roots.mean;
  const V d0 = m[3] - roots.mean;
  const V a = a0 - shift;
  const V b = m[1];
  const V c = m[2];
  const V d = d0 - shift;
  const V e = m[4];
  const V f = -(a0 + d0) - shift;
  // The matrix is now singular, so each row of its adjugate is a null vector. The longest is the most accurate.
  const V aa = d * f - e * e;
  const V bb = c * e - b * f;
  const V cc = b * e - c * d;
  const V dd = a * f - c * c;
  const V ee = b * c - a * e;
  const V ff = a * d - b * b;
  const Vector<V, 3> later = select(dd >= ff, Vector<V, 3>{bb, dd, ee}, Vector<V, 3>{cc, ee, ff});
  const Vector<V, 3> vector = normalized(select(aa >= max(dd, ff), Vector<V, 3>{aa, bb, cc}, later));

  // The other two are those of the matrix in the plane normal to that vector.
  const auto [u, v] = tangents(vector);
  const Vector<V, 3> image = times(m, u);
  const V corner = dot(image, u);
  const auto [values, mixes] = eigensystem(Symmetric<V, 2>{corner, dot(image, v), 2 * roots.mean - shift - corner});
  const Vector<V, 3> lower = mixes[0][0] * u + mixes[0][1] * v;
  const Vector<V, 3> higher = mixes[1][0] * u + mixes[1][1] * v;
  const Mask<V> first = value < values[0];
  return {{min(value, values[0]), max(value, values[0]), values[1]},
          {select(first, vector, lower), select(first, lower, vector), higher}};
}

}  // namespace torchbiq
