// The bound of order 0 for 3 × 3 and below. A lane is a problem.
//
// A barrier method raises γ subject to S = B + K - γI ≻ 0, over the free entries of the multiplier K. It maximises
// `weight γ + log det S` by damped Newton steps, and raises the weight whenever it is near that maximum (Nesterov and
// Nemirovskii, 1994). It reports only points at which Cholesky's method succeeded on S, so the caller needs just a
// margin for rounding.
#pragma once

#include <algorithm>

#include "closed_forms.h"
#include "dense.h"

namespace torchbiq {

// Arrays with an entry for each problem. Work on one ends at the level `enough`, or within `gap` of the best level.
struct Levels {
  const double* enough;
  const double* gap;
  double* multiplier;  // K[i,j,k,l] for i < k and j < l
  double* level;       // γ, or -inf
  double* trace;       // of S
};

template <Index M, Index N> class Barrier {
 public:
  // For entries (count, M, N, M, N) of size one. Returns the number of steps.
  static Index solve(const double* entries, Index count, const Levels& levels) {
    Index steps = 0;
    for (Index first = 0; first < count; first += kLanes<Doubles>) {
      Barrier barrier;
      for (Index lane = 0; lane < kLanes<Doubles>; ++lane) {
        const Index row = std::min(first + lane, count - 1);
        barrier.load(lane, entries + row * kSize * kSize);
        barrier.enough_[lane] = levels.enough[row];
        barrier.gap_[lane] = levels.gap[row];
      }
      steps += barrier.climb();
      for (Index row = first; row < std::min(first + kLanes<Doubles>, count); ++row) {
        for (Index p = 0; p < kFree; ++p) levels.multiplier[row * kFree + p] = barrier.best_[p][row - first];
        levels.level[row] = barrier.best_[kFree][row - first];
        levels.trace[row] = barrier.best_trace_[row - first];
      }
    }
    return steps;
  }

 private:
  static constexpr Index kSize = M * N;
  static constexpr Index kFree = triangle(M - 1) * triangle(N - 1);
  static constexpr Index kUnknowns = kFree + 1;

  // These change the speed only: every level that is reported is valid.
  static constexpr int kMaxSteps = 150;         // three times what a full proof takes
  static constexpr double kStartNorms = 1.1;    // γ starts this many norms of B below 0, where S is surely definite
  static constexpr double kStartMargin = 1e-9;  // and lower still, for B = 0
  static constexpr double kWeightGrowth = 10;   // a digit of the gap for each centring
  static constexpr int kRidgeRoundings = 16;    // of the Hessian's largest entry

  using Square = std::array<Doubles, kSize * kSize>;
  using Unknowns = Vector<Doubles, kUnknowns>;  // K's free entries, then γ

  // A free entry adds to S[a][b] and takes from S[c][d], and likewise in the transpose.
  struct Trade {
    Index a, b, c, d;
  };

  static constexpr std::array<Trade, kFree> trades() {
    std::array<Trade, kFree> all{};
    Index p = 0;
    for (const auto& [i, k] : pairs<M>()) {
      for (const auto& [j, l] : pairs<N>()) {
        if (i < k && j < l) all[p++] = {k * N + l, i * N + j, k * N + j, i * N + l};
      }
    }
    return all;
  }

  void load(Index lane, const double* a) {
    for (Index row = 0; row < kSize; ++row) {
      for (Index column = 0; column < kSize; ++column) {
        // with j and l exchanged
        const Index left = row / N * N + column % N;
        const Index right = column / N * N + row % N;
        const double sum =
            (a[row * kSize + column] + a[column * kSize + row]) + (a[left * kSize + right] + a[right * kSize + left]);
        unfolding_[row * kSize + column][lane] = sum / 4;
      }
    }
  }

  Index climb() {
    Index steps = 0;
    Unknowns now{};
    now[kFree] = -kStartNorms * sqrt(dot(unfolding_, unfolding_)) - kStartMargin;
    best_[kFree] = splat<Doubles>(-kInfinity);
    Doubles weight{};  // of γ beside log det S; its inverse is the duality gap of each row of S
    Mask<Doubles> going = ~Mask<Doubles>{};
    for (int step = 0; step < kMaxSteps && bits(going) != 0; ++step) {
      steps += __builtin_popcount(bits(going));
      Square slack = unfolding_;  // only its lower triangle is kept up
      Doubles trace{};
      for (Index p = 0; p < kFree; ++p) {
        slack[kTrades[p].a * kSize + kTrades[p].b] += now[p];
        slack[kTrades[p].c * kSize + kTrades[p].d] -= now[p];
      }
      for (Index i = 0; i < kSize; ++i) {
        slack[i * kSize + i] -= now[kFree];
        trace += slack[i * kSize + i];
      }
      going &= cholesky(slack.data(), kSize);
      const Mask<Doubles> higher = going & (now[kFree] > best_[kFree]);
      best_ = select(higher, now, best_);
      best_trace_ = higher ? trace : best_trace_;

      Unknowns move;
      std::array<Doubles, kUnknowns * kUnknowns> hessian;
      derivatives(inverse_of(slack), move, hessian.data());
      going &= cholesky(hessian.data(), kUnknowns) & (now[kFree] < enough_);
      if (step == 0) weight = -move[kFree];
      // γ comes last, so its weight enters only the last entry of L⁻¹ gradient, whose length is Newton's decrement.
      solve_lower(hessian.data(), kUnknowns, move.data());
      move[kFree] += weight * hessian.back();
      const Mask<Doubles> centred = dot(move, move) < 1;
      const Mask<Doubles> within_gap = 2.0 * kSize < weight * gap_;
      going &= ~(centred & within_gap);
      move[kFree] += centred ? (kWeightGrowth - 1) * weight * hessian.back() : Doubles{};
      weight = centred ? kWeightGrowth * weight : weight;
      const Doubles length = 1 / (1 + sqrt(dot(move, move)));  // Nesterov's damping keeps S definite
      solve_upper(hessian.data(), kUnknowns, move.data());
      now = select(going, now + length * move, now);
    }
    return steps;
  }

  static Square inverse_of(const Square& factor) {
    Square columns{};  // of L⁻¹
    Square inverse;
    for (Index i = 0; i < kSize; ++i) {
      columns[i * kSize + i] += 1;
      solve_lower(factor.data(), kSize, &columns[i * kSize], i);
      for (Index k = 0; k <= i; ++k) {
        inverse[i * kSize + k] = inverse[k * kSize + i] =
            dot(&columns[i * kSize + i], &columns[k * kSize + i], kSize - i);
      }
    }
    return inverse;
  }

  // The gradient of log det S and the lower triangle of its negated Hessian, from W = S⁻¹.
  static void derivatives(const Square& inverse, Unknowns& gradient, Doubles* hessian) {
    const auto w = [&](Index a, Index b) { return inverse[a * kSize + b]; };
    const auto squared = [&](Index a, Index b) { return dot(&inverse[a * kSize], &inverse[b * kSize], kSize); };
    const auto coupling = [&](Index a, Index b, Index c, Index d) { return w(a, c) * w(b, d) + w(a, d) * w(b, c); };
    for (Index p = 0; p < kFree; ++p) {
      const auto [a, b, c, d] = kTrades[p];
      gradient[p] = 2 * (w(a, b) - w(c, d));
      hessian[kFree * kUnknowns + p] = 2 * (squared(c, d) - squared(a, b));
      for (Index q = 0; q <= p; ++q) {
        const auto [e, f, g, h] = kTrades[q];
        hessian[p * kUnknowns + q] =
            2 * (coupling(a, b, e, f) - coupling(a, b, g, h) - coupling(c, d, e, f) + coupling(c, d, g, h));
      }
    }
    gradient[kFree] = Doubles{};
    for (Index i = 0; i < kSize; ++i) gradient[kFree] -= w(i, i);
    const Doubles norm = dot(inverse, inverse);
    hessian[kUnknowns * kUnknowns - 1] = norm;
    // Near the end, rounding swamps the curvature in the directions that leave γ alone.
    for (Index p = 0; p < kUnknowns; ++p) hessian[p * kUnknowns + p] += kRidgeRoundings * kEps<Doubles> * norm;
  }

  static constexpr std::array<Trade, kFree> kTrades = trades();
  Square unfolding_{};
  Unknowns best_{};
  Doubles best_trace_{};
  Doubles enough_{};
  Doubles gap_{};
};

}  // namespace torchbiq
