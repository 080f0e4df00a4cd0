// The low points of a grid on each sphere, for 2 × 2 to 3 × 3 tensors, as in eigen/small/grid_scan.py.
#pragma once

#include "closed_forms.h"

namespace torchbiq {

// The grid of float64 is the fine one.
template <class T, Index N> struct Grid {
  static constexpr Index kRoughCount = N == 2 ? tuning::kCircleDirections : tuning::kSphereDirections;
  static constexpr Index kCount = kRoughCount * (std::is_same_v<T, double> ? tuning::kFineGridFactor : 1);
  static constexpr Index kNeighbours = N == 2 ? tuning::kCircleNeighbours : tuning::kSphereNeighbours;

  std::array<Vector<T, N>, kCount> directions;
  std::array<Symmetric<T, N>, kCount> products;
  std::array<std::array<int, kNeighbours>, kCount> neighbours;  // the nearest first
};

template <class T, Index N> const Grid<T, N>& grid();

// The smallest eigenvalue of C(y) over a grid of y.
template <class V, Index N> class Landscape {
 public:
  using Directions = Grid<Scalar<V>, N>;

  // Returns the lowest of them.
  template <std::size_t R> TORCHBIQ_HOT V measure(const std::array<Symmetric<V, N>, R>& matrix) {
    const Directions& points = grid<Scalar<V>, N>();
    if constexpr (R == triangle(3) && kIsSingle<V>) {
      // Two short loops overlap their iterations better than one long one.
      constexpr Index kStretch = kLanes<V> > 1 ? Directions::kCount : 1;
      TORCHBIQ_LOOP_ON_GPU
      for (Index first = 0; first < Directions::kCount; first += kStretch) {
        std::array<Cubic<V>, kStretch> cubics;
        for (Index g = 0; g < kStretch; ++g) cubics[g] = cubic(contract(matrix, points.products[first + g]));
        for (Index g = 0; g < kStretch; ++g) values_[first + g] = cubics[g].rough_lowest();
      }
    } else {
      TORCHBIQ_LOOP_ON_GPU
      for (Index g = 0; g < Directions::kCount; ++g) {
        values_[g] = eigensystem(contract(matrix, points.products[g])).values[0];
      }
    }
    V lowest = splat<V>(kInfinity);
    TORCHBIQ_LOOP_ON_GPU
    for (const V& value : values_) lowest = min(lowest, value);
    return lowest;
  }

  // Visits the low points of these lanes.
  template <class Visit> void for_each_low_point(V lowest, Mask<V> near_zero, unsigned lanes, Visit visit) const {
    // A branch on each direction would often be mispredicted, so one word gathers the lanes of several.
    constexpr Index kInWord = std::numeric_limits<std::uint64_t>::digits / kLanes<V>;
    const Directions& points = grid<Scalar<V>, N>();
    TORCHBIQ_LOOP_ON_GPU
    for (Index first = 0; first < Directions::kCount; first += kInWord) {
      std::uint64_t word = 0;
      TORCHBIQ_LOOP_ON_GPU
      for (Index k = 0; k < kInWord && first + k < Directions::kCount; ++k) {
        const std::uint64_t low =
            lanes & low_lanes(points.neighbours[first + k], values_[first + k], lowest, near_zero);
        word |= low << static_cast<unsigned>(k * kLanes<V>);
      }
      for_each_lane(word, [&](Index place) {
        const Index g = first + place / kLanes<V>;
        const Index lane = place % kLanes<V>;
        visit(lane, values_[g][lane], points.directions[g]);
      });
    }
  }

 private:
  // Where a point is a local minimum that would get below `lowest` by falling a fraction of its rise to a neighbour.
  // Two minima can lie in one valley, so a point that only its farthest neighbour undercuts counts too.
  [[nodiscard]] unsigned low_lanes(const std::array<int, Directions::kNeighbours>& neighbours, V value, V lowest,
                                   Mask<V> near_zero) const {
    const V farthest = values_[neighbours.back()];
    V low = values_[neighbours[0]];
    V high = farthest;
    for (Index k = 0; k + 1 < Directions::kNeighbours; ++k) {
      low = min(low, values_[neighbours[k]]);
      high = max(high, values_[neighbours[k]]);
    }
    V depth = select(value <= farthest, splat<V>(tuning::kBasinDepth), splat<V>(tuning::kValleyDepth));
    depth = select(near_zero, splat<V>(tuning::kNearZeroDepth), depth);
    const V bottom = value - depth * (high - value) + tuning::kFlatRoundings * kEps<V>;
    return bits((value <= low) & ((bottom < lowest) | (value == lowest)));
  }

  std::array<V, Directions::kCount> values_;
};

}  // namespace torchbiq
