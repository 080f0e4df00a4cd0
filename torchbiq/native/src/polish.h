// Damped Newton steps in float64, as in optim/newton.py. A lane is a start, and takes the next when it is done.
#pragma once

#include "polynomial.h"
#include "runs.h"

namespace torchbiq {

// Whether x is put at its exact minimum, and if so whether every other start first has its y put there.
enum class Elimination : std::uint8_t { kNever, kLonger, kBothSides };

template <class Shape> class Polish {
 public:
  Polish(const Shape& shape, const Runs& out, double rtol, Elimination elimination)
      : now_(shape.size()),
        trial_(shape.size()),
        polynomial_(shape),
        step_(shape.size()),
        hessian_(shape.size() * shape.size()),
        shape_(shape),
        out_(out),
        rtol_(rtol),
        elimination_(elimination) {}

  // The tensor is as `Polynomial::arrange` leaves it, and the caller's value is `offset` more than its own.
  template <class Stop = NeverStops>
  void solve(const double* matrix, double offset, const Starts& starts, Stop must_stop = {}) {
    polynomial_.use(matrix);
    const auto tolerance = splat<Doubles>(starts.tolerance);
    const auto is_within = [&](Doubles limit) {
      const Doubles value = polynomial_.per_loss() * now_.value + offset;
      return now_.residual <= relative_tolerance(limit, rtol_, value, noise_);
    };
    double leader = kInfinity;
    Index next = 0;
    Mask<Doubles> active = ~Mask<Doubles>{};
    Mask<Doubles> other_side{};
    const auto refill = [&](Index lane) {
      set_lane(active, lane, next < starts.count);
      set_lane(other_side, lane, next < starts.count && starts_from_y(starts.first_place + next));
      for (Index i = 0; i < size(); ++i) now_.point[i][lane] = starts.point(next, size())[i];
      steps_[lane] = -1;  // the first only evaluates the start
      owner_[lane] = starts.first_run + next++;
    };
    for_each_lane(bits(active), refill);
    // Each pass ends a run or brings it a step nearer to `max_iter`.
    while (bits(active) != 0) {
      // One step past the tolerance reaches rounding level, which finite differences of a vector need.
      const Mask<Doubles> was_within = (steps_ < 0) | is_within(tolerance);
      polynomial_.eliminate(now_.point.data(), 1, other_side & (steps_ < 0));
      const Mask<Doubles> stalled = step(active);
      const Mask<Doubles> within = is_within(tolerance);
      const Mask<Doubles> at_rounding = now_.residual <= tuning::kFinalNoises * noise_;
      const Mask<Doubles> converged = within & (was_within | at_rounding);
      Mask<Doubles> done = converged | stalled | (steps_ >= (must_stop() ? 0 : starts.max_iter));
      if (starts.give_up) done |= is_beaten(now_, active, leader) & (steps_ >= kGrace);
      for_each_lane(bits(active & done), [&](Index lane) {
        Status status = stalled[lane] != 0 ? Status::kStalled : Status::kMaxIter;
        if (within[lane] != 0 || (stalled[lane] != 0 && now_.residual[lane] <= starts.tolerance))
          status = Status::kConverged;
        if (!(now_.residual[lane] < kInfinity)) status = Status::kNonFinite;
        out_.finish(owner_[lane], now_.value[lane], now_.residual[lane], status, steps_[lane]);
        for (Index i = 0; i < size(); ++i) out_.point[owner_[lane] * size() + i] = now_.point[i][lane];
        refill(lane);
      });
    }
  }

 private:
  static constexpr double kGrace = 3;  // steps before a run can be given up

  [[nodiscard]] Index size() const { return shape_.size(); }

  [[nodiscard]] bool starts_from_y(Index start) const {
    return elimination_ == Elimination::kBothSides && start % 2 == 1;
  }

  // Tries one step in each lane. Returns the lanes that can go no further.
  Mask<Doubles> step(Mask<Doubles> active) {
    const Mask<Doubles> fresh = steps_ < 0;
    const Mask<Doubles> convex = bits(active & ~fresh) != 0 ? plan() & ~fresh : Mask<Doubles>{};
    for (Doubles& entry : step_) entry = convex ? entry : Doubles{};
    retract(shape_, now_.point.data(), splat<Doubles>(1), step_.data(), trial_.point.data());
    if (elimination_ != Elimination::kNever) polynomial_.eliminate(trial_.point.data(), 0, active & (convex | fresh));
    polynomial_.evaluate(trial_);

    const Doubles slope = dot(now_.gradient.data(), step_.data(), size());
    const Doubles trial_slope = dot(trial_.gradient.data(), step_.data(), size());
    const Mask<Doubles> accepted = convex & armijo_condition(ceiling_, trial_.value, slope, trial_slope, noise_);
    now_.take(accepted | fresh, trial_);

    ceiling_ = accepted ? now_.value + tuning::kCeilingMemory * max(ceiling_ - now_.value, Doubles{}) : ceiling_;
    ceiling_ = fresh ? now_.value + now_.residual / tuning::kFirstCeilingDivisor : ceiling_;
    damping_ = accepted ? tuning::kDampingDecay * damping_ : tuning::kDampingGrowth * damping_;
    damping_ = fresh ? splat<Doubles>(1) : clamp(damping_, tuning::kLeastDamping, tuning::kMostDamping);
    noise_ = fresh ? now_.noise() : noise_;
    steps_ += 1;
    const Mask<Doubles> tiny = sqrt(dot(step_.data(), step_.data(), size())) <= kEps<Doubles>;
    return (convex & ~accepted & tiny) | ~(now_.residual < kInfinity);
  }

  // Solves for Levenberg and Marquardt's step. Returns where the damped Hessian is positive definite.
  Mask<Doubles> plan() {
    Doubles* hessian = hessian_.data();
    polynomial_.hessian(now_.point.data(), hessian);
    for (Index i = 0; i < size(); ++i) hessian[i * size() + i] -= polynomial_.per_loss() * now_.value;
    TORCHBIQ_LOOP_ON_GPU
    for (Index sphere = 0; sphere < shape_.spheres(); ++sphere) restrict_to(sphere);
    // At a small minimum of large terms, only the Hessian shows how large their rounding is.
    noise_ = max(noise_, tuning::kHessianRoundings * kEps<Doubles> * sqrt(dot(hessian, hessian, size() * size())));
    for (Index i = 0; i < size(); ++i) {
      hessian[i * size() + i] += damping_ * now_.residual + noise_;
      step_[i] = -now_.gradient[i];
    }
    const Mask<Doubles> convex = cholesky(hessian, size());
    solve_lower(hessian, size(), step_.data());
    solve_upper(hessian, size(), step_.data());
    return convex;
  }

  // H becomes P H P + x xᵀ, with P the projection normal to one sphere's vector x.
  void restrict_to(Index sphere) {
    const Index at = shape_.begin(sphere);
    const Index length = shape_.length(sphere);
    const Doubles* x = &now_.point[at];
    Doubles* image = step_.data();
    TORCHBIQ_LOOP_ON_GPU
    for (Index i = 0; i < size(); ++i) image[i] = dot(&hessian_[i * size() + at], x, length);
    add_multiple(image + at, -(dot(image + at, x, length) + 1) / 2, x, length);
    TORCHBIQ_LOOP_ON_GPU
    for (Index i = 0; i < size(); ++i) add_multiple(&hessian_[i * size() + at], -image[i], x, length);
    TORCHBIQ_LOOP_ON_GPU
    for (Index i = 0; i < length; ++i) add_multiple(&hessian_[(at + i) * size()], -x[i], image, size());
  }

  Doubles ceiling_{};  // that a trial's value must stay under
  Doubles damping_{};  // in residuals
  Doubles noise_{};
  Doubles steps_{};
  Evaluated<Doubles, Shape::kSize> now_, trial_;
  Polynomial<Doubles, Shape> polynomial_;
  Buffer<Doubles, Shape::kSize> step_;
  Buffer<Doubles, Shape::kSize * Shape::kSize> hessian_;
  PerLane<Doubles, Index> owner_{};
  Shape shape_;
  Runs out_;
  double rtol_;
  Elimination elimination_;
};

}  // namespace torchbiq
