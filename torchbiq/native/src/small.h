// The search for 2 × 2 to 3 × 3 tensors, as in eigen/small/newton.py.
// It is Newton's method on g(y) = λmin(C(y)), with M >= N.
// A lane is a problem. It tries its starts in turn, and then takes the next problem.
#pragma once

#include "runs.h"
#include "scan.h"

namespace torchbiq {

constexpr double kNoise = tuning::kSmallNoiseRoundings * kEps<Wide>;

template <Index M, Index N> struct Iterate {
  Wide value, residual;
  Wide curvature;           // the least pivot of the Hessian of g
  Wide predicted_decrease;  // what the run might still gain
  Vector<Wide, M> x;
  Vector<Wide, N> y, step;
};

// The iterate at a unit vector y, with its damped Newton step.
template <Index M, Index N> Iterate<M, N> iterate_at(const Packed<Wide, M, N>& matrix, const Vector<Wide, N>& y) {
  const auto [values, vectors] = eigensystem(contract(matrix, pack(y, y)));
  const auto turns = tangents(y);
  const Symmetric<Wide, N> on_y = contract(transposed(matrix), pack(vectors[0], vectors[0]));
  const Vector<Wide, N - 1> gradient = contract(turns, times(on_y, y));
  const Wide residual = sqrt(dot(gradient, gradient));
  const Wide damping = 0.5 * residual + kNoise;

  // The Hessian of g is that of f in y, less what x gains by turning towards each other eigenvector.
  Symmetric<Wide, N - 1> hessian;
  std::array<Symmetric<Wide, M>, N - 1> changes;
  for (Index a = 0; a < N - 1; ++a) {
    changes[a] = contract(matrix, pack(y, turns[a]));
    for (Index b = a; b < N - 1; ++b) hessian[place(N - 1, a, b)] = dot(times(on_y, turns[a]), turns[b]);
    hessian[place(N - 1, a, a)] -= values[0];
  }
  for (Index k = 1; k < M; ++k) {
    const Vector<Wide, N - 1> pull = contract(changes, pack(vectors[0], vectors[k]));
    const Wide weight = 4 / max(values[k] - values[0] + damping, Wide(kNoise));
    for (Index a = 0; a < N - 1; ++a) {
      for (Index b = a; b < N - 1; ++b) hessian[place(N - 1, a, b)] -= weight * pull[a] * pull[b];
    }
  }

  // LDLᵀ with each pivot replaced by its size plus the damping, which descends for any Hessian.
  const Wide inverse = 1 / (abs(hessian[0]) + damping);
  Wide curvature = hessian[0];
  Vector<Wide, N - 1> solution{gradient[0] * inverse};
  if constexpr (N == 3) {
    const Wide ratio = hessian[1] * inverse;
    const Wide pivot = hessian[2] - ratio * hessian[1];
    curvature = min(curvature, pivot);
    solution[1] = (gradient[1] - ratio * gradient[0]) / (abs(pivot) + damping);
    solution[0] -= ratio * solution[1];
  }
  const Wide if_convex = tuning::kWayLeft * residual;
  const Wide forecast = min(tuning::kForecastSafety * dot(gradient, solution), if_convex);
  const Wide predicted_decrease = select(curvature > residual, forecast, if_convex);
  constexpr double kMaxStep = tuning::kSmallMaxStep;
  const Wide factor = -kMaxStep * rsqrt(max(dot(solution, solution), Wide(kMaxStep * kMaxStep)));
  return {values[0],
          residual,
          curvature,
          predicted_decrease,
          vectors[0],
          y,
          factor * contract(transposed(turns), solution)};
}

// Tries each run's step: takes it and plans the next, or shortens it.
template <Index M, Index N>
[[gnu::flatten, gnu::noinline]] void newton(const Packed<Wide, M, N>& matrix, Iterate<M, N>& run) {
  const Iterate<M, N> next = iterate_at<M, N>(matrix, normalized(run.y + run.step));
  const WideMask accepted = next.value <= run.value + kNoise;
  run = {select(accepted, next.value, run.value),
         select(accepted, next.residual, run.residual),
         select(accepted, next.curvature, run.curvature),
         select(accepted, next.predicted_decrease, run.predicted_decrease),
         select(accepted, next.x, run.x),
         select(accepted, next.y, run.y),
         select(accepted, next.step, Wide(tuning::kSmallStepCut) * run.step)};
}

struct SmallRequest {
  double sign, tol, rtol, max_iter;
};

template <Index M, Index N> class SmallSearch {
 public:
  SmallSearch(const SmallRequest& request, const Runs& out) : request_(request), out_(out) {}

  // Entries (count, M, N, M, N) to the winning run of each, in the tensor's unit. RUNNING marks the unfinished.
  // Returns the number of steps.
  Index solve(const double* entries, Index count) {
    for (first_ = 0; first_ < count; first_ += kBlock) {
      problems_.resize(std::min(count - first_, kBlock));
      std::vector<SmallProblem<M, N>*> all;
      for (Index p = 0; p < size(); ++p) {
        if (p % kLanes<Doubles> == 0) {
          condition(entries + (first_ + p) * M * N * M * N, &problems_[p], std::min(kLanes<Doubles>, size() - p));
        }
        problems_[p].starts.clear();
        problems_[p].starts.reserve(kUsualStarts);
        out_.finish(first_ + p, NAN, NAN, Status::kNonFinite, 0);
        std::fill_n(out_.point + (first_ + p) * (M + N), M + N, NAN);
        all.push_back(&problems_[p]);
      }
      scan<Wide>(scan<Floats>(all));
      descend();
    }
    return total_steps_;
  }

 private:
  static constexpr Index kBlock = 256;       // problems that stay in the cache from scan to finish
  static constexpr Index kUsualStarts = 16;  // room for these spares most problems a second allocation

  // Shortcuts for a problem whose value is far from 0, where a near tie may be passed over.
  static constexpr double kArrivedSquaredStep = 2e-3;  // a convex run with a shorter step has shown its minimum
  static constexpr double kBesideCosine = 0.98;        // about 11°, less than the grid's spacing
  static constexpr int kRepeatFactor =
      16;  // a step that ends within a quarter of its length of the best is bound for it

  struct Problem : SmallProblem<M, N> {
    double spread, scale;  // their product is the unit, and could underflow
  };

  [[nodiscard]] Index size() const { return static_cast<Index>(problems_.size()); }

  // Symmetrises the next few tensors, takes the mean of the diagonal out, and scales what is left to size one.
  [[gnu::flatten]] void condition(const double* entries, Problem* problems, Index count) const {
    Vector<Doubles, M * N * M * N> a{};
    Doubles scale{};
    Doubles mean{};
    auto spread = splat<Doubles>(kEps<Doubles>);
    for (Index lane = 0; lane < count; ++lane) {
      for (Doubles& entry : a) entry[lane] = *entries++;
    }
    for (const Doubles entry : a) scale = max(scale, abs(entry));
    scale = scale > 0 ? scale : splat<Doubles>(1);
    // 1/scale could overflow
    const Doubles inverse = 1 / sqrt(scale);
    const Doubles quarter = request_.sign / 4 * inverse;
    const auto at = [&](Index i, Index j, Index k, Index l) { return a[((i * N + j) * M + k) * N + l] * quarter; };
    Packed<Doubles, M, N> matrix;
    for (const auto& [i, k] : pairs<M>()) {
      for (const auto& [j, l] : pairs<N>()) {
        const Doubles sum = (at(i, j, k, l) + at(k, j, i, l)) + (at(i, l, k, j) + at(k, l, i, j));
        matrix[place(M, i, k)][place(N, j, l)] = sum * inverse;
        if (i == k && j == l) mean += sum * inverse * (1.0 / (M * N));
      }
    }
    for (Index e = 0; e < M * N; ++e) matrix[place(M, e / N, e / N)][place(N, e % N, e % N)] -= mean;
    for (const auto& row : matrix) {
      for (const Doubles entry : row) spread = max(spread, abs(entry));
    }
    for (auto& row : matrix) row = (1 / spread) * row;
    for (Index lane = 0; lane < count; ++lane) {
      for (Index r = 0; r < triangle(M); ++r) {
        for (Index c = 0; c < triangle(N); ++c) problems[lane].matrix[r][c] = matrix[r][c][lane];
      }
      problems[lane].scale = scale[lane];
      problems[lane].spread = spread[lane];
      problems[lane].offset = mean[lane] / spread[lane];
    }
  }

  // Puts a lane at its problem's lowest start that is left, or else at the next problem.
  void restart(Index lane) {
    while (owner_[lane] < 0 || problems_[owner_[lane]].starts.empty()) {
      if (next_ == size()) {
        active_ &= ~bit(lane);
        return;
      }
      owner_[lane] = order_[next_++];
      const Problem& problem = problems_[owner_[lane]];
      problem.copy_to(matrix_, lane);
      offset_[lane] = problem.offset;
      tolerance_[lane] = request_.tol / problem.spread;
      best_[lane] = kInfinity;
      far_from_zero_ = problem.near_zero ? far_from_zero_ & ~bit(lane) : far_from_zero_ | bit(lane);
    }
    std::vector<Start<M, N>>& starts = problems_[owner_[lane]].starts;
    auto& start = *std::min_element(starts.begin(), starts.end(), [](auto& a, auto& b) { return a.value < b.value; });
    for (Index j = 0; j < N; ++j) {
      run_.y[j][lane] = start.y[j];
      run_.step[j][lane] = 0;
    }
    start = starts.back();
    starts.pop_back();
    if (request_.max_iter == 0) starts.clear();  // none could overtake the lowest
    run_.value[lane] = kInfinity;
    steps_[lane] = -1;  // the first only evaluates the start
  }

  // Most minima show on both grids. Drops the starts that lie just beside the one that a lane has reached.
  void drop_starts_beside(Index lane) {
    std::vector<Start<M, N>>& starts = problems_[owner_[lane]].starts;
    Start<M, N> here{};
    for (Index i = 0; i < M; ++i) here.x[i] = run_.x[i][lane];
    for (Index j = 0; j < N; ++j) here.y[j] = run_.y[j][lane];
    const auto is_beside = [&](const Start<M, N>& start) {
      const double on_x = std::abs(dot(start.x, here.x));
      const double on_y = std::abs(dot(start.y, here.y));
      return on_y > kBesideCosine && (on_x > kBesideCosine || start.x == Vector<double, M>{});
    };
    starts.erase(std::remove_if(starts.begin(), starts.end(), is_beside), starts.end());
  }

  void report(Index lane, bool converged) {
    const Problem& problem = problems_[owner_[lane]];
    const Index row = first_ + owner_[lane];
    const auto in_unit = [&](double number) { return number * problem.spread * problem.scale; };
    best_[lane] = run_.value[lane];
    for (Index j = 0; j < N; ++j) best_y_[j][lane] = run_.y[j][lane];
    out_.finish(row, request_.sign * in_unit(run_.value[lane] + problem.offset) + 0.0, in_unit(run_.residual[lane]),
                converged ? Status::kConverged : Status::kRunning, steps_[lane]);
    for (Index i = 0; i < M; ++i) out_.point[row * (M + N) + i] = run_.x[i][lane];
    for (Index j = 0; j < N; ++j) out_.point[row * (M + N) + M + j] = run_.y[j][lane];
  }

  // Whether a run is bound for the best minimum so far: it is convex, and its step ends much nearer to that.
  [[nodiscard]] WideMask repeats_best() const {
    const Vector<Wide, N> target = run_.y + run_.step;
    const Vector<Wide, N> off = target + -dot(target, best_y_) * best_y_;
    const WideMask ends_near_best = kRepeatFactor * dot(off, off) < dot(run_.step, run_.step);
    return (run_.value > best_) & (run_.curvature > run_.residual) & ends_near_best;
  }

  [[gnu::flatten]] void descend() {
    // The slow problems go first, so that few lanes idle at the end.
    std::iota(order_.begin(), order_.begin() + size(), 0);
    std::partition(order_.begin(), order_.begin() + size(), [&](Index p) { return problems_[p].near_zero; });
    next_ = 0;
    owner_.fill(-1);
    active_ = bit(kLanes<Wide>) - 1;
    for_each_lane(active_, [&](Index lane) { restart(lane); });
    while (active_ != 0) {
      newton<M, N>(matrix_, run_);
      steps_ += 1;
      total_steps_ += __builtin_popcount(active_);

      const Wide tolerance = relative_tolerance(tolerance_, request_.rtol, run_.value + offset_, Wide(kNoise));
      const Wide allowed =
          clamp(tuning::kSaddleTolerances * tolerance, tuning::kLeastSaddleCurvature, tuning::kMostSaddleCurvature);
      const Wide slack = allowed + tuning::kSaddleResiduals * run_.residual;
      const unsigned converged = bits((run_.residual <= tolerance) & (run_.curvature >= -slack));

      const Wide to_beat = best_ - clamp(tolerance, kNoise, tuning::kGainWorthHaving);
      const unsigned promising = bits(run_.value - run_.predicted_decrease < to_beat);
      const unsigned alive = promising & ~(far_from_zero_ & bits(repeats_best()));
      const unsigned arrived =
          far_from_zero_ & bits((dot(run_.step, run_.step) < kArrivedSquaredStep) & (run_.curvature > 0));
      for_each_lane(active_ & (converged | ~alive | bits(steps_ >= request_.max_iter)), [&](Index lane) {
        if (has(alive, lane) && run_.value[lane] < best_[lane]) report(lane, has(converged, lane));
        if (has(arrived, lane)) drop_starts_beside(lane);
        restart(lane);
      });
    }
  }

  Packed<Wide, M, N> matrix_{};
  Iterate<M, N> run_{};
  Vector<Wide, N> best_y_{};
  Wide offset_{};
  Wide tolerance_{};
  Wide best_{};  // the lowest value that the lane's problem has reached
  Wide steps_{};
  std::array<Index, kLanes<Wide>> owner_{};
  std::array<Index, kBlock> order_{};
  SmallRequest request_;
  Runs out_;
  std::vector<Problem> problems_;
  Index first_ = 0;  // of the block, among all problems
  Index next_ = 0;   // in `order_`
  Index total_steps_ = 0;
  unsigned active_ = 0;         // the lanes that have a problem
  unsigned far_from_zero_ = 0;  // those whose value is large, so that a run may end early at a near tie
};

}  // namespace torchbiq
