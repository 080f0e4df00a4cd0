// L-BFGS in float32 from many starts, as in optim/lbfgs.py. A lane is a start, and takes the next when it is done.
#pragma once

#include "polynomial.h"
#include "runs.h"

namespace torchbiq {

class Screen {
 public:
  Screen(const Shape& shape, const Runs& out)
      : now_(shape.size()),
        trial_(shape.size()),
        polynomial_(shape),
        direction_(shape.size()),
        moves_(kHistory * shape.size()),
        changes_(moves_),
        shape_(shape),
        size_(shape.size()),
        out_(out) {}

  void solve(const double* matrix, const Starts& starts) {
    polynomial_.load(matrix);
    auto leader = static_cast<float>(kInfinity);
    Index next = 0;
    Mask<Floats> active = ~Mask<Floats>{};
    const auto refill = [&](Index lane) {
      active[lane] = next < starts.count ? -1 : 0;
      begin(lane, starts.points + std::min(next, starts.count - 1) * size_);
      owner_[lane] = starts.first_run + next++;
    };
    for_each_lane(bits(active), refill);
    while (bits(active) != 0) {
      const Mask<Floats> stalled = step();
      const Floats floor = 4e-6F * polynomial_.per_loss() * abs(now_.value);  // of a residual in float32
      const Mask<Floats> converged = now_.residual <= max(splat<Floats>(starts.tolerance), floor);
      Mask<Floats> done = converged | stalled | (steps_ >= splat<Floats>(starts.max_iter));
      if (starts.give_up) done |= is_beaten(now_, active, leader) & (steps_ >= kGrace);
      for_each_lane(bits(active & done), [&](Index lane) {
        const Status status = converged[lane] != 0 ? Status::kConverged : Status::kMaxIter;
        out_.finish(owner_[lane], now_.value[lane], now_.residual[lane], status, steps_[lane]);
        for (Index i = 0; i < size_; ++i) out_.point[owner_[lane] * size_ + i] = now_.point[i][lane];
        refill(lane);
      });
    }
  }

 private:
  static constexpr Index kHistory = 4;
  static constexpr float kGrace = 5;  // steps before a run can be given up

  void begin(Index lane, const double* point) {
    for (Index i = 0; i < size_; ++i) now_.point[i][lane] = static_cast<float>(point[i]);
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
    const Floats noise = 8 * kEps<Floats> * max(4 * abs(now_.value) + now_.residual, splat<Floats>(1));
    const Mask<Floats> accepted = fresh | decreases(now_.value, trial_.value, slope, trial_slope, noise);
    remember(accepted & ~fresh);
    gamma_ = fresh ? 0.5F / max(trial_.residual, negligible<Floats>()) : gamma_;
    now_.take(accepted, trial_);
    steps_ += 1;

    const Floats tried = length_ * sqrt(along(direction_.data()));
    turn();
    const Floats norm = max(sqrt(along(direction_.data())), negligible<Floats>());
    const float reach = 2 * std::sqrt(static_cast<float>(shape_.spheres()));  // about a right angle
    length_ = min((accepted ? splat<Floats>(reach) : tried / 2) / norm, splat<Floats>(1));
    return ~(accepted | (tried > kEps<Floats>));
  }

  [[nodiscard]] Floats along(const Floats* vector) const { return dot(vector, direction_.data(), size_); }

  // Stores the step and the change of gradient. A pair that was rejected or is not convex gets the weight 0.
  void remember(Mask<Floats> moved) {
    newest_ = (newest_ + 1) % kHistory;
    Floats *move = &moves_[newest_ * size_], *change = &changes_[newest_ * size_];
    for (Index i = 0; i < size_; ++i) {
      move[i] = moved ? trial_.point[i] - now_.point[i] : Floats{};
      change[i] = moved ? trial_.gradient[i] - now_.gradient[i] : Floats{};
    }
    const Floats curvature = dot(move, change, size_);
    const Floats squared = dot(change, change, size_);
    const Mask<Floats> convex = curvature > 1e-7F * sqrt(dot(move, move, size_) * squared) + 1e-30F;
    weights_[newest_] = convex ? 1 / curvature : Floats{};
    gamma_ = convex ? curvature / squared : moved ? 2 * gamma_ : gamma_;
    gamma_ = clamp(gamma_, 1e-10, 1e10);
  }

  // The two-loop recursion, or the gradient where that does not descend.
  void turn() {
    Floats* direction = direction_.data();
    std::array<Floats, kHistory> alphas;
    for (Index i = 0; i < size_; ++i) direction[i] = -now_.gradient[i];
    for (Index age = 0; age < kHistory; ++age) {
      const Index h = (newest_ + kHistory - age) % kHistory;
      alphas[h] = weights_[h] * along(&moves_[h * size_]);
      add_multiple(direction, -alphas[h], &changes_[h * size_], size_);
    }
    for (Index i = 0; i < size_; ++i) direction[i] *= gamma_;
    for (Index youth = 1; youth <= kHistory; ++youth) {
      const Index h = (newest_ + youth) % kHistory;
      add_multiple(direction, alphas[h] - weights_[h] * along(&changes_[h * size_]), &moves_[h * size_], size_);
    }
    project(shape_, now_.point.data(), direction);
    const Mask<Floats> descends = (along(now_.gradient.data()) < 0) & (along(direction) < 1e30F);
    for (Index i = 0; i < size_; ++i) direction[i] = descends ? direction[i] : -gamma_ * now_.gradient[i];
  }

  Floats gamma_{}, length_{}, steps_{};
  std::array<Floats, kHistory> weights_{};
  Evaluated<Floats> now_, trial_;
  Polynomial<Floats> polynomial_;
  std::vector<Floats> direction_, moves_, changes_;
  std::array<Index, kLanes<Floats>> owner_{};
  Shape shape_;
  Index size_, newest_ = 0;
  Runs out_;
};

}  // namespace torchbiq
