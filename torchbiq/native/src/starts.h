// Prepares 2 × 2 to 3 × 3 tensors for Newton's method in float64: conditions them, and chooses their starts.
//
// Most get a rough scan, and their first Newton steps, in float32. Those steps leave few starts to go on with. A
// tensor whose lowest value is too small for float32 gets a fine scan in float64 instead.
#pragma once

#include "entries.h"
#include "newton.h"
#include "scan.h"

namespace torchbiq {

template <Index M, Index N> struct Start {
  double value;
  Vector<double, N> y;
  Vector<float, M> x;
  float least;       // value that a descent from it might reach
  bool has_only_x;   // it is a point of the grid of x
  bool has_arrived;  // at a strict minimum, as far as float32 can tell
};

// Only a landscape of noise has more low points than this, and loses its highest.
constexpr Index kMostStarts = 48;

// A tensor as `scale spread (offset I + matrix)`, with entries of size one, and its starts.
template <Index M, Index N> struct SmallProblem {
  Packed<double, M, N> matrix;
  double offset;
  double spread, scale;               // their product could underflow
  bool is_symmetric;                  // f(x, y) = f(y, x), as for a stiffness
  bool near_zero;                     // the value is small, so that even near ties between minima matter
  int rough_steps;                    // that the starts have behind them
  DiagonalEntry<double, N> diagonal;  // the least, whose basin can be too narrow for any grid
  Index start_count;
  std::array<Start<M, N>, kMostStarts> starts;

  template <class V> void copy_to(Packed<V, M, N>& lanes, Index lane) const {
    TORCHBIQ_UNROLL
    for (Index r = 0; r < kTriangle<M>; ++r) {
      TORCHBIQ_UNROLL
      for (Index c = 0; c < kTriangle<N>; ++c) lanes[r][c][lane] = static_cast<Scalar<V>>(matrix[r][c]);
    }
  }

  // Room for one more start.
  Start<M, N>& add_start(double value) {
    Index place = start_count;
    if (start_count == kMostStarts) {
      place = 0;
      TORCHBIQ_LOOP_ON_GPU
      for (Index s = 1; s < kMostStarts; ++s) place = starts[s].value > starts[place].value ? s : place;
    } else {
      ++start_count;
    }
    starts[place] = {value, {}, {}, 0, false, false};
    return starts[place];
  }
};

// Whether f(x, y) = f(y, x) to rounding, for entries of size one.
template <Index M, Index N, class V> unsigned symmetric_lanes(const Packed<V, M, N>& matrix) {
  if constexpr (M == N) {
    V asymmetry{};
    TORCHBIQ_UNROLL
    for (const auto& [r, c] : pairs<triangle(M)>()) asymmetry = max(asymmetry, abs(matrix[r][c] - matrix[c][r]));
    return bits(asymmetry <= value_noise<V>());
  }
  return 0;
}

// Symmetrises the tensors, takes the mean of the diagonal out, and scales what is left to size one.
template <Index M, Index N>
TORCHBIQ_HOT void condition(const SmallBatch& batch, const Rows& rows, SmallProblem<M, N>* problems) {
  const Entries<Doubles, M, N> entries(batch, rows);
  const Doubles largest = entries.scale();
  const Doubles scale = select(largest > 0, largest, splat<Doubles>(1));
  const Doubles inverse_root = 1 / sqrt(scale);  // 1/scale could overflow
  Packed<Doubles, M, N> matrix = entries.packed(inverse_root);
  multiply(matrix, inverse_root);
  const unsigned symmetric = symmetric_lanes<M, N>(matrix);

  Doubles mean{};
  for (Index e = 0; e < M * N; ++e) mean += unfolded<M, N>(matrix, e, e) * (1.0 / (M * N));
  for (Index e = 0; e < M * N; ++e) unfolded<M, N>(matrix, e, e) -= mean;
  auto spread = splat<Doubles>(kEps<Doubles>);
  for (const auto& row : matrix) {
    for (const Doubles entry : row) spread = max(spread, abs(entry));
  }
  const Doubles inverse_spread = 1 / spread;
  multiply(matrix, inverse_spread);
  const Doubles offset = mean * inverse_spread;
  const DiagonalEntry<Doubles, N> diagonal = least_diagonal<M, N>(matrix);

  for (Index lane = 0; lane < rows.count; ++lane) {
    SmallProblem<M, N>& problem = problems[lane];
    TORCHBIQ_UNROLL
    for (Index r = 0; r < kTriangle<M>; ++r) {
      TORCHBIQ_UNROLL
      for (Index c = 0; c < kTriangle<N>; ++c) problem.matrix[r][c] = matrix[r][c][lane];
    }
    problem.offset = offset[lane];
    problem.spread = spread[lane];
    problem.scale = scale[lane];
    problem.is_symmetric = has(symmetric, lane);
    problem.rough_steps = 0;
    problem.diagonal.value = diagonal.value[lane];
    for (Index j = 0; j < N; ++j) problem.diagonal.y[j] = diagonal.y[j][lane];
    problem.start_count = 0;
  }
}

template <class V> Mask<V> is_between(V value, double low, double high) {
  return (splat<V>(low) < value) & (value < splat<V>(high));
}

// Makes starts of the low points of these problems. In float32 it returns the lanes that need the fine scan instead.
template <class V, Index M, Index N> unsigned scan(SmallProblem<M, N>* block, const Rows& rows) {
  Packed<V, M, N> matrix;
  V offset;
  V is_symmetric;
  for (Index lane = 0; lane < kLanes<V>; ++lane) {
    const SmallProblem<M, N>& problem = block[rows[lane]];
    problem.copy_to(matrix, lane);
    offset[lane] = static_cast<Scalar<V>>(problem.offset);
    is_symmetric[lane] = problem.is_symmetric ? 1 : 0;
  }
  const unsigned present = first_lanes(rows.count);
  const unsigned two_sided = present & ~bits(is_symmetric > 0);  // the grid of x shows nothing new of the others
  Landscape<V, N> over_y;
  Landscape<V, M> over_x;
  V lowest = over_y.measure(matrix);
  if (two_sided != 0) lowest = select(is_symmetric > 0, lowest, min(lowest, over_x.measure(transposed(matrix))));

  const V own = kIsSingle<V> ? lowest + offset : V{};
  const Mask<V> near_zero = is_between(own, tuning::kNearZeroAbove, tuning::kNearZeroBelow);
  const unsigned too_small = bits(is_between(own, tuning::kFineScanAbove, tuning::kFineScanBelow));
  const unsigned left = kIsSingle<V> ? present & too_small : 0;
  for (Index lane = 0; lane < rows.count; ++lane) block[rows[lane]].near_zero = has(bits(near_zero), lane);

  over_y.for_each_low_point(lowest, near_zero, present & ~left, [&](Index lane, double value, const auto& y) {
    Start<M, N>& start = block[rows.places[lane]].add_start(value);
    for (Index j = 0; j < N; ++j) start.y[j] = y[j];
  });
  if (two_sided == 0) return left;
  over_x.for_each_low_point(lowest, near_zero, two_sided & ~left, [&](Index lane, double value, const auto& x) {
    Start<M, N>& start = block[rows.places[lane]].add_start(value);
    for (Index i = 0; i < M; ++i) start.x[i] = static_cast<float>(x[i]);
    start.has_only_x = true;
  });
  return left;
}

// Here a lane is a start.
template <class V, Index M, Index N> class StartLanes {
 public:
  [[nodiscard]] bool is_full() const { return count_ == kLanes<V>; }

  void add(const SmallProblem<M, N>& problem, Start<M, N>& start) {
    if (count_ == 0 || &problem != latest_) fill_free_lanes(problem);
    for (Index i = 0; i < M; ++i) x_[i][count_] = start.x[i];
    for (Index j = 0; j < N; ++j) y_[j][count_] = static_cast<Scalar<V>>(start.y[j]);
    has_only_x_[count_] = start.has_only_x ? 1 : 0;
    starts_[count_++] = &start;
  }

  // Gives each start a y, takes this many Newton steps from it, and empties the lanes.
  void advance(int steps) {
    if (count_ == 0) return;
    Iterate<V, M, N> run{};
    run.value = splat<V>(kInfinity);
    run.y = bits(has_only_x_ > 0) == 0 ? y_ : select(has_only_x_ > 0, best_y<M, N>(matrix_, x_), y_);
    TORCHBIQ_LOOP_ON_GPU
    for (int step = 0; step < steps; ++step) newton(matrix_, run);

    const Mask<V> is_short = dot(run.step, run.step) < splat<V>(kArrivedSquaredStep);
    const Vector<V, N> y = select(is_short, normalized(run.y + run.step), run.y);
    const V least = run.value - run.predicted_decrease;
    const unsigned arrived = bits(is_short & (run.curvature > run.residual));
    for (Index lane = 0; lane < count_; ++lane) {
      Start<M, N>& start = *starts_[lane];
      for (Index j = 0; j < N; ++j) start.y[j] = y[j][lane];
      if (steps == 0) continue;
      for (Index i = 0; i < M; ++i) start.x[i] = static_cast<float>(run.x[i][lane]);
      start.value = run.value[lane];
      start.least = static_cast<float>(least[lane]);
      start.has_arrived = has(arrived, lane);
    }
    count_ = 0;
  }

 private:
  static constexpr double kArrivedSquaredStep = 1e-4;  // so short a step needs no test, and shows the minimum

  // A problem's starts come in a row, and writing its matrix to all free lanes costs less than to two or three.
  void fill_free_lanes(const SmallProblem<M, N>& problem) {
    const Mask<V> is_free = lane_numbers<V>() >= splat<V>(count_);
    TORCHBIQ_UNROLL
    for (Index r = 0; r < kTriangle<M>; ++r) {
      TORCHBIQ_UNROLL
      for (Index c = 0; c < kTriangle<N>; ++c)
        matrix_[r][c] = select(is_free, splat<V>(problem.matrix[r][c]), matrix_[r][c]);
    }
    latest_ = &problem;
  }

  Packed<V, M, N> matrix_{};
  Vector<V, M> x_{};
  Vector<V, N> y_{};
  V has_only_x_{};  // 1 or 0
  PerLane<V, Start<M, N>*> starts_{};
  const SmallProblem<M, N>* latest_ = nullptr;
  Index count_ = 0;
};

// The minima of a symmetric form come in pairs, (x, y) and (y, x), of which one is enough.
template <Index M, Index N> bool same_minimum(const Start<M, N>& a, const Start<M, N>& b, bool is_symmetric) {
  constexpr double kSameCosine = 1 - 1e-5;  // minima this near, 0.004 radians, differ by nothing that counts
  const auto parallel = [](const auto& u, const auto& v) { return abs<double>(dot(u, v)) > kSameCosine; };
  if (!a.has_arrived || !b.has_arrived) return false;
  if (parallel(a.y, b.y) && parallel(a.x, b.x)) return true;
  if constexpr (M == N) return is_symmetric && parallel(a.y, b.x) && parallel(b.y, a.x);
  return false;
}

// After the steps in float32, drops the starts that cannot be the lowest, and those that repeat another.
template <Index M, Index N> void prune_starts(SmallProblem<M, N>& problem) {
  constexpr int kTieNoises = 4;  // of two values, and of the matrix in float32
  double best = kInfinity;
  TORCHBIQ_LOOP_ON_GPU
  for (Index s = 0; s < problem.start_count; ++s) best = min(problem.starts[s].value, best);
  const double tie = best + kTieNoises * value_noise<Floats>()[0];
  Index kept = 0;
  TORCHBIQ_LOOP_ON_GPU
  for (Index s = 0; s < problem.start_count; ++s) {
    const Start<M, N>& start = problem.starts[s];
    bool is_needed = start.least < tie;
    TORCHBIQ_LOOP_ON_GPU
    for (Index k = 0; k < kept && is_needed; ++k)
      is_needed = !same_minimum(start, problem.starts[k], problem.is_symmetric);
    if (is_needed) problem.starts[kept++] = start;
  }
  problem.start_count = kept;
}

}  // namespace torchbiq
