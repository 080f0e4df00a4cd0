// Starts for 2 × 2 to 3 × 3 tensors from a grid on each sphere, as in eigen/scan.py. A lane is a problem.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "closed_forms.h"

namespace torchbiq {

// Directions that are evenly spread up to sign. The grid of float64 is the fine one.
template <class T, Index N> struct Grid {
  static constexpr Index kCount = (N == 2 ? 16 : 48) * (std::is_same_v<T, double> ? 3 : 2);
  static constexpr Index kNeighbours = N == 2 ? 2 : 4;

  std::array<Vector<T, N>, kCount> directions;
  std::array<Symmetric<T, N>, kCount> products;
  std::array<std::array<Index, kNeighbours>, kCount> neighbours;

  Grid() {
    for (Index g = 0; g < kCount; ++g) {
      const double index = static_cast<double>(g) + 0.4, height = N == 2 ? 0 : index / kCount;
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

template <Index N> struct Start {
  double value;
  Vector<double, N> y;
};

// A tensor as `offset I + matrix`, with entries of size one, and its starts, the lowest first.
template <Index M, Index N> struct SmallProblem {
  Packed<double, M, N> matrix;
  double offset;
  std::vector<Start<N>> starts;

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
    for (const V value : values_) lowest_ = min(lowest_, value);
  }

  [[nodiscard]] V lowest() const { return lowest_; }

  // Visits each local minimum that would get below `lowest` by falling twice its rise to a neighbour. Two minima can
  // share a valley, so a point that only its farthest neighbour undercuts counts too; on the rough grid, if it is lower
  // still.
  template <class Visit> void for_each_low_point(V lowest, Visit visit) const {
    for (Index g = 0; g < Directions::kCount; ++g) {
      const V value = values_[g], farthest = values_[grid_.neighbours[g].back()];
      V low = values_[grid_.neighbours[g][0]], high = farthest;
      for (Index k = 0; k + 1 < Directions::kNeighbours; ++k) {
        low = min(low, values_[grid_.neighbours[g][k]]);
        high = max(high, values_[grid_.neighbours[g][k]]);
      }
      const V share = value <= farthest ? splat<V>(2) : splat<V>(std::is_same_v<V, Doubles> ? 2 : 0.5);
      const V reach = value - share * (high - value) + 64 * kEps<V>;
      for_each_lane((value <= low) & ((reach < lowest) | (value == lowest)),
                    [&](Index lane) { visit(lane, value[lane], grid_.directions[g]); });
    }
  }

 private:
  const Directions& grid_ = Directions::get();
  std::array<V, Directions::kCount> values_;
  V lowest_ = splat<V>(kInfinity);
};

// Replaces each x in the lanes' lists by a start at its best y.
template <class V, Index M, Index N>
[[gnu::flatten]] void add_starts_from_x(const Packed<V, N, M>& matrix, std::vector<Start<M>>* points,
                                        SmallProblem<M, N>* const* problems, Index count) {
  for (bool more = true; more;) {
    Vector<V, M> x{};
    for (Index lane = 0; lane < count; ++lane) {
      for (Index i = 0; i < M && !points[lane].empty(); ++i)
        x[i][lane] = static_cast<Scalar<V>>(points[lane].back().y[i]);
    }
    const Vector<V, N> y = eigensystem(contract(matrix, pack(x, x))).vectors[0];
    more = false;
    for (Index lane = 0; lane < count; ++lane) {
      if (points[lane].empty()) continue;
      Start<N>& start = problems[lane]->starts.emplace_back(Start<N>{points[lane].back().value, {}});
      for (Index j = 0; j < N; ++j) start.y[j] = y[j][lane];
      points[lane].pop_back();
      more = more || !points[lane].empty();
    }
  }
}

template <class T, std::size_t N> Start<N> start_at(double value, const std::array<T, N>& direction) {
  Start<N> start{value, {}};
  std::copy(direction.begin(), direction.end(), start.y.begin());
  return start;
}

// Gives the problems their starts. In float32 it returns instead those whose lowest value is too small for it.
template <class V, Index M, Index N>
std::vector<SmallProblem<M, N>*> scan(const std::vector<SmallProblem<M, N>*>& all) {
  std::vector<SmallProblem<M, N>*> small;
  std::array<std::vector<Start<M>>, kLanes<V>> low_in_x;
  for (Index first = 0, total = static_cast<Index>(all.size()); first < total; first += kLanes<V>) {
    SmallProblem<M, N>* const* problems = &all[first];
    const Index count = std::min(kLanes<V>, total - first);
    Packed<V, M, N> matrix{};
    for (Index lane = 0; lane < count; ++lane) problems[lane]->copy_to(matrix, lane);
    const Packed<V, N, M> other = transposed(matrix);
    const Landscape<V, N> over_y(matrix);
    const Landscape<V, M> over_x(other);

    V lowest = splat<V>(-kInfinity);  // a lane that stays so gets no start
    for (Index lane = 0; lane < count; ++lane) {
      const Scalar<V> value = std::min(over_y.lowest()[lane], over_x.lowest()[lane]);
      const double own = value + problems[lane]->offset;
      if (std::is_same_v<V, Floats> && -0.01 < own && own < 0.03) {
        small.push_back(problems[lane]);
      } else {
        lowest[lane] = value;
      }
    }
    over_y.for_each_low_point(
        lowest, [&](Index lane, double value, auto& y) { problems[lane]->starts.push_back(start_at(value, y)); });
    over_x.for_each_low_point(lowest,
                              [&](Index lane, double value, auto& x) { low_in_x[lane].push_back(start_at(value, x)); });
    add_starts_from_x<V, M, N>(other, low_in_x.data(), problems, count);
  }
  return small;
}

}  // namespace torchbiq
