// Solves the problem of relaxation.h by Mehrotra's predictor and corrector along the HKM direction, as in
// bounds/sdp/interior_point.py. X is the moment matrix, and W = S⁻¹.
//
// It keeps only points at which Cholesky's method succeeded on S, so the caller needs just a margin for rounding.
#pragma once

#include "relaxation.h"

namespace torchbiq {

template <Index M, Index N> class InteriorPoint {
 public:
  using Problem = Relaxation<M, N>;
  using Unknowns = typename Problem::Unknowns;
  using Matrix = typename Problem::Matrix;

  // Work on each of these lanes ends at the level `wanted`, or within `accuracy` of the highest that there is.
  InteriorPoint(const Problem& problem, Doubles wanted, Doubles accuracy, Mask<Doubles> lanes)
      : problem_(problem), wanted_(wanted), accuracy_(accuracy), going_(lanes) {
    best_[kLevel] = splat<Doubles>(-kInfinity);
  }

  // The highest point so far. Its level is -inf if there is none.
  [[nodiscard]] const Unknowns& best() const { return best_; }

  // Tries a multiplier at the wanted level.
  void try_wanted(Unknowns at) {
    if (bits(going_) == 0) return;
    at[kLevel] = wanted_;
    Matrix slack = problem_.slack(at);
    offer(at, factorise(slack));
  }

  // Starts well inside the cone. Returns the number of iterations, over all lanes.
  Index solve(const Unknowns& start, int max_iterations) {
    Index iterations = 0;
    if (bits(going_) == 0) return iterations;
    now_ = start;
    TORCHBIQ_LOOP_ON_GPU
    for (int iteration = 0; iteration <= max_iterations; ++iteration) {
      const Matrix slack = problem_.slack(now_);
      Matrix factors = slack;
      going_ &= factorise(factors);
      offer(now_, going_);
      if (iteration == max_iterations || bits(going_) == 0) break;
      iterations += count_of(bits(going_));
      if (iteration == 0) centre_moments();
      iterate(slack, inverse_from(factors));
      if (bits(going_) == 0) break;
    }
    return iterations;
  }

 private:
  static constexpr int kSize = Problem::kSize;
  static constexpr Index kLevel = Problem::kLevel;

  // These change the speed only.
  static constexpr double kFirstCentring = 0.05;
  static constexpr double kLeastCentring = 0.02;  // a step that aims at a smaller gap ends too near the boundary
  static constexpr double kMostCentring = 0.3;
  static constexpr double kToBoundary = 0.99;  // the fraction that is taken of a step that stays inside the cone
  static constexpr double kFirstCut = 0.1;     // of a step that leaves it; each further cut is deeper
  static constexpr int kMostCuts = 8;
  static constexpr int kRidgeRoundings = 4;  // on the Schur complement, which is nearly singular at the end

  void offer(const Unknowns& at, Mask<Doubles> definite) {
    best_ = select(going_ & definite & (at[kLevel] > best_[kLevel]), at, best_);
    going_ &= best_[kLevel] < wanted_;
  }

  void centre_moments() {
    moments_ = {};
    for (Index e = 0; e < kSize; ++e) moments_[e][e] = splat<Doubles>(1.0 / kSize);
  }

  void iterate(const Matrix& slack, const Matrix& inverse) {
    const Doubles gap = Problem::inner(slack, moments_);
    Square<Problem::kUnknowns> schur = Problem::schur_complement(moments_, inverse);
    const Doubles ridge = kRidgeRoundings * kEps<Doubles> * schur[kLevel][kLevel];
    for (Index p = 0; p < Problem::kUnknowns; ++p) schur[p][p] += ridge;
    going_ &= factorise(schur);

    // The predictor aims at a gap of 0. Its multiplier often serves long before the iterates get there.
    Unknowns raise_level{};
    raise_level[kLevel] = splat<Doubles>(1);
    const Unknowns predictor = torchbiq::solve(schur, raise_level);
    try_wanted(now_ + predictor);
    going_ &= gap > accuracy_;
    if (bits(going_) == 0) return;

    // The corrector aims at `X S = centre I`, less the product of the predictor's two changes.
    const Matrix predicted = Problem::times_change(inverse, predictor);
    Matrix on_moments = scaled(splat<Doubles>(-1), moments_);
    subtract_product(on_moments, predicted, moments_);
    Matrix target = scaled(centring_ * gap / kSize, inverse);
    subtract_product(target, predicted, on_moments);
    const Unknowns move = torchbiq::solve(schur, raise_level + Problem::adjoint(target));

    Matrix& change = target;
    add_multiple(change, splat<Doubles>(-1), moments_);
    subtract_product(change, Problem::times_change(inverse, move), moments_);
    step(slack, move, change);
  }

  // Takes as much of a step as keeps both matrices definite. The less that is, the more the next one centres.
  void step(const Matrix& slack, const Unknowns& move, const Matrix& on_moments) {
    const Matrix on_slack = Problem::change(move);
    auto length = splat<Doubles>(1);
    Mask<Doubles> outside = going_;
    double kept = 1 - kFirstCut;
    TORCHBIQ_LOOP_ON_GPU
    for (int cuts = 0; cuts <= kMostCuts && bits(outside) != 0; ++cuts) {
      outside &= ~(stays_definite(slack, length, on_slack) & stays_definite(moments_, length, on_moments));
      length = select(outside, kept * length, length);
      kept *= kept;
    }
    going_ &= ~outside;
    length *= kToBoundary;
    now_ = now_ + length * move;
    add_multiple(moments_, length, on_moments);
    centring_ = clamp(1 - length, kLeastCentring, kMostCentring);
  }

  const Problem& problem_;
  Doubles wanted_, accuracy_;
  Mask<Doubles> going_;
  Doubles centring_ = splat<Doubles>(kFirstCentring);  // the fraction of the gap that the corrector aims at
  Unknowns best_{};
  Unknowns now_;
  Matrix moments_;
};

}  // namespace torchbiq
