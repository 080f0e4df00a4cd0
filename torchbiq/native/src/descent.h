// Newton's method in float64 from the starts of 2 × 2 to 3 × 3 tensors: which lane works on what.
// A lane is a problem. It tries its starts in turn, and then takes the next problem.
#pragma once

#include "starts.h"
#include "wide.h"

namespace torchbiq {

struct SmallRequest {
  double tol, rtol, max_iter;
  bool skips_fine_scan = false;  // a tensor that needs it then gets no run, like one that is not finite
};

// The winning run on a tensor, in its unit. RUNNING marks the unfinished.
template <Index M, Index N> struct SmallWinner {
  Vector<double, M> x;
  Vector<double, N> y;
  double value, residual, steps;
  Status status;
};

template <Index M, Index N> class Descent {
 public:
  using Problem = SmallProblem<M, N>;

  // `order` has places in both arrays.
  Descent(Problem* problems, SmallWinner<M, N>* winners, const Rows& order, const SmallRequest& request)
      : problems_(problems), winners_(winners), order_(order), request_(request) {}

  // Returns the number of steps, over all lanes.
  Index run() {
    Index total_steps = 0;
    for_each_lane(active_, [&](Index lane) { take_next_problem(lane); });
    // Each pass ends a run or brings it a step nearer to `max_iter`.
    while (active_ != 0) {
      newton(matrix_, run_);
      steps_ += 1;
      total_steps += count_of(active_);

      const WideDoubles tolerance =
          relative_tolerance(tolerance_, request_.rtol, run_.value + offset_, value_noise<WideDoubles>());
      const unsigned converged = bits(has_converged(run_, tolerance));
      const unsigned repeating = far_from_zero_ & bits(repeats(run_, best_, best_y_));
      const unsigned alive = bits(is_promising(run_, best_, tolerance)) & ~repeating;
      const unsigned ended = converged | ~alive | bits(steps_ >= request_.max_iter);
      const unsigned winning = alive & bits(run_.value < best_);
      for_each_lane(active_ & ended, [&](Index lane) {
        if (has(winning, lane)) record_winner(lane, has(converged, lane));
        if (!take_next_start(lane)) take_next_problem(lane);
      });
    }
    return total_steps;
  }

 private:
  void take_next_problem(Index lane) {
    while (next_ < order_.count) {
      owner_[lane] = order_.places[next_++];
      const Problem& problem = problems_[owner_[lane]];
      problem.copy_to(matrix_, lane);
      offset_[lane] = problem.offset;
      tolerance_[lane] = request_.tol / problem.spread;
      best_[lane] = kInfinity;
      far_from_zero_ = problem.near_zero ? far_from_zero_ & ~bit(lane) : far_from_zero_ | bit(lane);
      if (take_next_start(lane)) return;
    }
    active_ &= ~bit(lane);
  }

  // The lowest start that is left, and in the end the diagonal entry if no run has reached its value.
  bool take_next_start(Index lane) {
    Problem& problem = problems_[owner_[lane]];
    if (problem.start_count == 0) {
      if (!(problem.diagonal.value < best_[lane] - value_noise<WideDoubles>()[lane])) return false;
      begin(lane, problem.diagonal.y, 0);
      problem.diagonal.value = kInfinity;
      return true;
    }
    Index lowest = 0;
    TORCHBIQ_LOOP_ON_GPU
    for (Index s = 1; s < problem.start_count; ++s) {
      lowest = problem.starts[s].value < problem.starts[lowest].value ? s : lowest;
    }
    begin(lane, problem.starts[lowest].y, problem.rough_steps);
    problem.starts[lowest] = problem.starts[--problem.start_count];
    if (request_.max_iter == 0) problem.start_count = 0;  // none could overtake the lowest
    return true;
  }

  void begin(Index lane, const Vector<double, N>& y, int steps_taken) {
    for (Index j = 0; j < N; ++j) {
      run_.y[j][lane] = y[j];
      run_.step[j][lane] = 0;
    }
    run_.value[lane] = kInfinity;
    steps_[lane] = steps_taken - 1;  // the first only evaluates the start
  }

  void record_winner(Index lane, bool converged) {
    const Problem& problem = problems_[owner_[lane]];
    SmallWinner<M, N>& winner = winners_[owner_[lane]];
    const auto in_unit = [&](double number) { return number * problem.spread * problem.scale; };
    best_[lane] = run_.value[lane];
    for (Index i = 0; i < M; ++i) winner.x[i] = run_.x[i][lane];
    for (Index j = 0; j < N; ++j) winner.y[j] = best_y_[j][lane] = run_.y[j][lane];
    const double value = abs<double>(run_.value[lane]) < tuning::kSmallZero ? 0 : run_.value[lane];
    winner.value = in_unit(value + problem.offset);
    winner.residual = in_unit(run_.residual[lane]);
    winner.steps = steps_[lane];
    winner.status = converged ? Status::kConverged : Status::kRunning;
  }

  Packed<WideDoubles, M, N> matrix_{};
  Iterate<WideDoubles, M, N> run_{};
  Vector<WideDoubles, N> best_y_{};
  WideDoubles offset_{};
  WideDoubles tolerance_{};
  WideDoubles best_{};  // the lowest value that the lane's problem has reached
  WideDoubles steps_{};
  PerLane<WideDoubles, Index> owner_{};
  Problem* problems_;
  SmallWinner<M, N>* winners_;
  Rows order_;
  SmallRequest request_;
  Index next_ = 0;                                      // in `order_`
  unsigned active_ = first_lanes(kLanes<WideDoubles>);  // the lanes that have a problem
  unsigned far_from_zero_ = 0;  // those whose value is large, so that a run may end early at a near tie
};

}  // namespace torchbiq
