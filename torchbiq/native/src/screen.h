// L-BFGS in float32 from many starts, as in optim/lbfgs.py. A lane is a start, and takes the next when it is done.
#pragma once

#include "polynomial.h"
#include "runs.h"

namespace torchbiq {

template <class Shape> class Screen {
 public:
  Screen(const Shape& shape, const Runs& out)
      : now_(shape.size()),
        trial_(shape.size()),
        polynomial_(shape),
        direction_(shape.size()),
        moves_(kHistory * shape.size()),
        changes_(moves_),
        shape_(shape),
        out_(out) {}

  // The tensor is as `Polynomial::arrange` leaves it.
  template <class Stop = NeverStops> void solve(const float* matrix, const Starts& starts, Stop must_stop = {}) {
    polynomial_.use(matrix);
    auto leader = static_cast<float>(kInfinity);
    Index next = 0;
    Mask<Floats> active = ~Mask<Floats>{};
    const auto refill = [&](Index lane) {
      set_lane(active, lane, next < starts.count);
      begin(lane, starts.point(next, size()));
      owner_[lane] = starts.first_run + next++;
    };
    for_each_lane(bits(active), refill);
    // Each pass ends a run or brings it a step nearer to `max_iter`.
    while (bits(active) != 0) {
      const Mask<Floats> stalled = step();
      const Floats floor = static_cast<float>(tuning::kScreenFloor) * polynomial_.per_loss() * abs(now_.value);
      const Mask<Floats> converged = now_.residual <= max(splat<Floats>(starts.tolerance), floor);
      Mask<Floats> done = converged | stalled | (steps_ >= splat<Floats>(must_stop() ? 0 : starts.max_iter));
      if (starts.give_up) done |= is_beaten(now_, active, leader) & (steps_ >= kGrace);
      for_each_lane(bits(active & done), [&](Index lane) {
        const Status status = converged[lane] != 0 ? Status::kConverged : Status::kMaxIter;
        out_.finish(owner_[lane], now_.value[lane], now_.residual[lane], status, steps_[lane]);
        for (Index i = 0; i < size(); ++i) out_.point[owner_[lane] * size() + i] = now_.point[i][lane];
        refill(lane);
      });
    }
  }

 private:
  static constexpr Index kHistory = tuning::kScreenHistory;
  static constexpr float kGrace = 5;  // steps before a run can be given up

  // These keep quotients and squares within the range of float32.
  static constexpr float kTiny = 1e-30F;
  static constexpr float kHuge = 1e30F;
  static constexpr double kLeastGamma = 1e-10;
  static constexpr double kMostGamma = 1e10;

  [[nodiscard]] Index size() const { return shape_.size(); }

  void begin(Index lane, const double* point) {
    for (Index i = 0; i < size(); ++i) now_.point[i][lane] = static_cast<float>(point[i]);
    for (Floats& weight : weights_) weight[lane] = 0;
    length_[lane] = 0;
    steps_[lane] = -1;  // the first only evaluates the start
  }

  // Tries one point in each lane, and accepts it or halves the step. Returns the lanes that can go no further.
  Mask<Floats> step() {
    const Mask<Floats> fresh = steps_ < 0;
    retract(shape_, now_.point.data(), length_, direction_.data(), trial_.point.data());
    polynomial_.evaluate(trial_);
    const Floats slope = length_ * along(now_.gradient.data());
    const Floats trial_slope = length_ * along(trial_.gradient.data());
    const Mask<Floats> accepted = fresh | armijo_condition(now_.value, trial_.value, slope, trial_slope, now_.noise());
    remember(accepted & ~fresh);
    gamma_ = fresh ? static_cast<float>(tuning::kFirstStep) / max(trial_.residual, negligible<Floats>()) : gamma_;
    now_.take(accepted, trial_);
    steps_ += 1;

    const Floats tried = length_ * sqrt(along(direction_.data()));
    update_direction();
    const Floats norm = max(sqrt(along(direction_.data())), negligible<Floats>());
    const Floats max_step = tuning::kLongestStepOnSphere * sqrt(splat<Floats>(shape_.spheres()));
    const Floats longest = accepted ? max_step : tried / 2;
    length_ = min(longest / norm, splat<Floats>(1));
    return ~(accepted | (tried > kEps<Floats>));
  }

  [[nodiscard]] Floats along(const Floats* vector) const { return dot(vector, direction_.data(), size()); }

  // Where the pair of this age lies. A register has no index, so there the pairs move up, and elsewhere a ring turns.
  [[nodiscard]] Index slot(Index age) const { return Shape::kIsFixed ? age : (newest_ + age) % kHistory; }

  void forget_oldest() {
    if constexpr (Shape::kIsFixed) {
      TORCHBIQ_UNROLL
      for (Index e = kHistory * Shape::kSize - 1; e >= Shape::kSize; --e) {
        moves_[e] = moves_[e - Shape::kSize];
        changes_[e] = changes_[e - Shape::kSize];
      }
      for (Index age = kHistory - 1; age > 0; --age) weights_[age] = weights_[age - 1];
    } else {
      newest_ = slot(kHistory - 1);
    }
  }

  // Stores the step and the change of gradient. A pair that was rejected or is not convex gets the weight 0.
  void remember(Mask<Floats> moved) {
    forget_oldest();
    Floats* move = &moves_[slot(0) * size()];
    Floats* change = &changes_[slot(0) * size()];
    for (Index i = 0; i < size(); ++i) {
      move[i] = moved ? trial_.point[i] - now_.point[i] : Floats{};
      change[i] = moved ? trial_.gradient[i] - now_.gradient[i] : Floats{};
    }
    const Floats curvature = dot(move, change, size());
    const Floats squared = dot(change, change, size());
    const Floats lengths = sqrt(dot(move, move, size()) * squared);
    const Mask<Floats> convex = curvature > static_cast<float>(tuning::kLeastPairCosine) * lengths + kTiny;
    weights_[slot(0)] = convex ? 1 / curvature : Floats{};
    gamma_ = moved ? tuning::kGammaGrowth * gamma_ : gamma_;
    gamma_ = convex ? curvature / squared : gamma_;
    gamma_ = clamp(gamma_, kLeastGamma, kMostGamma);
  }

  // The two-loop recursion, or the gradient where that does not descend.
  void update_direction() {
    Floats* direction = direction_.data();
    std::array<Floats, kHistory> alphas;
    for (Index i = 0; i < size(); ++i) direction[i] = -now_.gradient[i];
    TORCHBIQ_UNROLL_ON_GPU(kHistory)
    for (Index age = 0; age < kHistory; ++age) {
      const Index h = slot(age);
      alphas[h] = weights_[h] * along(&moves_[h * size()]);
      add_multiple(direction, -alphas[h], &changes_[h * size()], size());
    }
    for (Index i = 0; i < size(); ++i) direction[i] *= gamma_;
    TORCHBIQ_UNROLL_ON_GPU(kHistory)
    for (Index age = kHistory - 1; age >= 0; --age) {
      const Index h = slot(age);
      add_multiple(direction, alphas[h] - weights_[h] * along(&changes_[h * size()]), &moves_[h * size()], size());
    }
    project(shape_, now_.point.data(), direction);
    const Mask<Floats> descends = (along(now_.gradient.data()) < 0) & (along(direction) < kHuge);
    for (Index i = 0; i < size(); ++i) direction[i] = descends ? direction[i] : -gamma_ * now_.gradient[i];
  }

  Floats gamma_{};   // the scale of the initial inverse Hessian
  Floats length_{};  // the multiple of `direction_` to try next
  Floats steps_{};
  std::array<Floats, kHistory> weights_{};  // 1 / (move · change) of each pair
  Evaluated<Floats, Shape::kSize> now_, trial_;
  Polynomial<Floats, Shape> polynomial_;
  Buffer<Floats, Shape::kSize> direction_;
  Buffer<Floats, kHistory * Shape::kSize> moves_, changes_;
  PerLane<Floats, Index> owner_{};
  Shape shape_;
  Index newest_ = 0;  // in the ring of pairs
  Runs out_;
};

}  // namespace torchbiq
