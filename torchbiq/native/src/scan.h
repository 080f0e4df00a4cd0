// Starts for 2 × 2 to 3 × 3 tensors from a grid on each sphere, as in eigen/small/grid_scan.py. A lane is a problem.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "closed_forms.h"
#include "wide.h"

namespace torchbiq {

// Directions that are evenly spread up to sign: on a sphere, by the golden angle. The grid of float64 is the fine one.
template <class T, Index N> struct Grid {
  static constexpr Index kRoughCount = N == 2 ? tuning::kCircleDirections : tuning::kSphereDirections;
  static constexpr Index kCount = kRoughCount * (std::is_same_v<T, double> ? tuning::kFineGridFactor : 1);
  static constexpr Index kNeighbours = N == 2 ? tuning::kCircleNeighbours : tuning::kSphereNeighbours;

  std::array<Vector<T, N>, kCount> directions;
  std::array<Symmetric<T, N>, kCount> products;
  std::array<std::array<Index, kNeighbours>, kCount> neighbours;

  Grid() {
    for (Index g = 0; g < kCount; ++g) {
      const double index = static_cast<double>(g) + tuning::kGridOffset;
      const double height = N == 2 ? 0 : index / kCount;
      const double angle = index * M_PI * (N == 2 ? 1.0 / kCount : 3 - std::sqrt(5.0));
      const double radius = std::sqrt(1 - height * height);
      const std::array point{radius * std::cos(angle), radius * std::sin(angle), height};
      std::copy_n(point.begin(), N, directions[g].begin());
      products[g] = pack(directions[g], directions[g]);
    }
    for (Index g = 0; g < kCount; ++g) {
      std::array<Index, kCount> order;
      std::iota(order.begin(), order.end(), 0);
      const auto closeness = [&](Index other) { return std::abs(dot(directions[g], directions[other])); };
      std::partial_sort(order.begin(), order.begin() + kNeighbours + 1, order.end(),
                        [&](Index a, Index b) { return closeness(a) > closeness(b); });
      std::copy_n(order.begin() + 1, kNeighbours, neighbours[g].begin());
    }
  }

  static const Grid& get() {
    static const Grid grid;
    return grid;
  }
};

// The grid of one side gives that side's vector. A start from the grid of y has x = 0, as Newton needs only y.
template <Index M, Index N> struct Start {
  double value;
  Vector<double, M> x;
  Vector<double, N> y;
};

// A tensor as `offset I + matrix`, with entries of size one, and its starts.
template <Index M, Index N> struct SmallProblem {
  Packed<double, M, N> matrix;
  double offset;
  bool near_zero;  // the value is small, so that even near ties between minima matter
  std::vector<Start<M, N>> starts;

  template <class V> void copy_to(Packed<V, M, N>& lanes, Index lane) const {
    for (Index r = 0; r < triangle(M); ++r) {
      for (Index c = 0; c < triangle(N); ++c) lanes[r][c][lane] = static_cast<Scalar<V>>(matrix[r][c]);
    }
  }
};

// The smallest eigenvalue of C(y) over a grid of y.
template <class V, Index N> class Landscape {
 public:
  using Directions = Grid<Scalar<V>, N>;

  template <std::size_t R> [[gnu::flatten]] explicit Landscape(const std::array<Symmetric<V, N>, R>& matrix) {
    if constexpr (R == triangle(3) && std::is_same_v<V, Floats>) {
      // Two short loops overlap their iterations better than one long one.
      std::array<Cubic<V>, Directions::kCount> cubics;
      for (Index g = 0; g < Directions::kCount; ++g) cubics[g] = cubic(contract(matrix, grid_.products[g]));
      for (Index g = 0; g < Directions::kCount; ++g) values_[g] = cubics[g].rough_lowest();
    } else {
      for (Index g = 0; g < Directions::kCount; ++g)
        values_[g] = eigensystem(contract(matrix, grid_.products[g])).values[0];
    }
    for (const V& value : values_) lowest_ = min(lowest_, value);
  }

  [[nodiscard]] V lowest() const { return lowest_; }

  // Visits each local minimum that would get below `lowest` by falling a fraction of its rise to a neighbour. Two
  // minima can lie in one valley, so a point that only its farthest neighbour undercuts counts too.
  template <class Visit> void for_each_low_point(V lowest, V near_zero, Visit visit) const {
    for (Index g = 0; g < Directions::kCount; ++g) {
      const V value = values_[g];
      const V farthest = values_[grid_.neighbours[g].back()];
      V low = values_[grid_.neighbours[g][0]];
      V high = farthest;
      for (Index k = 0; k + 1 < Directions::kNeighbours; ++k) {
        low = min(low, values_[grid_.neighbours[g][k]]);
        high = max(high, values_[grid_.neighbours[g][k]]);
      }
      V depth = select(value <= farthest, splat<V>(tuning::kBasinDepth), splat<V>(tuning::kValleyDepth));
      depth = select(near_zero > 0, splat<V>(tuning::kNearZeroDepth), depth);
      const V bottom = value - depth * (high - value) + tuning::kFlatRoundings * kEps<V>;
      for_each_lane(bits((value <= low) & ((bottom < lowest) | (value == lowest))),
                    [&](Index lane) { visit(lane, value[lane], grid_.directions[g]); });
    }
  }

 private:
  const Directions& grid_ = Directions::get();
  std::array<V, Directions::kCount> values_;
  V lowest_ = splat<V>(kInfinity);
};

// Gives each start from the grid of x its best y. So far they are all the starts that the problems have.
template <class V, Index M, Index N>
[[gnu::flatten]] void complete_starts(const Packed<V, N, M>& matrix, SmallProblem<M, N>* const* problems, Index count) {
  for (std::size_t rank = 0;; ++rank) {
    Vector<V, M> x{};
    unsigned present = 0;
    for (Index lane = 0; lane < count; ++lane) {
      if (rank >= problems[lane]->starts.size()) continue;
      present |= bit(lane);
      for (Index i = 0; i < M; ++i) x[i][lane] = static_cast<Scalar<V>>(problems[lane]->starts[rank].x[i]);
    }
    if (present == 0) return;
    const Vector<V, N> y = eigensystem(contract(matrix, pack(x, x))).vectors[0];
    for_each_lane(present, [&](Index lane) {
      for (Index j = 0; j < N; ++j) problems[lane]->starts[rank].y[j] = y[j][lane];
    });
  }
}

// Gives the problems their starts. In float32 it returns instead those whose lowest value is too small for it.
template <class V, Index M, Index N>
std::vector<SmallProblem<M, N>*> scan(const std::vector<SmallProblem<M, N>*>& all) {
  std::vector<SmallProblem<M, N>*> small;
  for (Index first = 0, total = static_cast<Index>(all.size()); first < total; first += kLanes<V>) {
    SmallProblem<M, N>* const* problems = &all[first];
    const Index count = std::min(kLanes<V>, total - first);
    Packed<V, M, N> matrix{};
    for (Index lane = 0; lane < count; ++lane) problems[lane]->copy_to(matrix, lane);
    const Packed<V, N, M> other = transposed(matrix);
    const Landscape<V, N> over_y(matrix);
    const Landscape<V, M> over_x(other);

    V lowest = splat<V>(-kInfinity);  // a lane that stays so gets no start
    V near_zero{};
    for (Index lane = 0; lane < count; ++lane) {
      const Scalar<V> value = std::min(over_y.lowest()[lane], over_x.lowest()[lane]);
      const double own = value + problems[lane]->offset;
      problems[lane]->near_zero =
          std::is_same_v<V, Wide> || (tuning::kNearZeroAbove < own && own < tuning::kNearZeroBelow);
      near_zero[lane] = problems[lane]->near_zero ? 1 : 0;
      if (std::is_same_v<V, Floats> && tuning::kFineScanAbove < own && own < tuning::kFineScanBelow) {
        small.push_back(problems[lane]);
      } else {
        lowest[lane] = value;
      }
    }
    const auto add = [&](Index lane, double value) -> auto& {
      return problems[lane]->starts.emplace_back(Start<M, N>{value, {}, {}});
    };
    over_x.for_each_low_point(lowest, near_zero, [&](Index lane, double value, auto& x) {
      std::copy_n(x.begin(), M, add(lane, value).x.begin());
    });
    complete_starts<V, M, N>(other, problems, count);
    over_y.for_each_low_point(lowest, near_zero, [&](Index lane, double value, auto& y) {
      std::copy_n(y.begin(), N, add(lane, value).y.begin());
    });
  }
  return small;
}

}  // namespace torchbiq
