// The normal that minimises det Q(n) of 3 × 3 tangents, a tangent in each lane. It repeats sextic.py and descent.py of
// applications/elasticity, whose tables it is given.
//
// 1. det Q is a sextic in n. Its values at some nodes give its coefficients.
// 2. A scan of a grid finds the basins that could hold its minimum.
// 3. Newton's method descends in each of them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "lanes.h"
#include "tuning.h"

namespace torchbiq {

constexpr Index kTangentEntries = 81;
constexpr Index kSexticTerms = 28;
constexpr Index kQuarticTerms = 15;
constexpr Index kSecondDerivatives = 6;

struct SexticTables {
  Index node_count, grid_count, neighbour_count;
  const double *nodes, *grid, *on_grid, *coefficients, *hessian;
  const std::int64_t* neighbours;
  double slack;
};

class SexticSearch {
  using V = Doubles;
  using Vector = std::array<V, 3>;
  using Matrix = std::array<V, 9>;
  static constexpr double kConverged = tuning::kSexticConvergedRoundings * kEps<V>;
  // Grid points at a time: their sums fill the registers, and none waits for another.
  static constexpr Index kBlock = 10;
  static constexpr std::array<std::array<Index, 2>, 6> kPairs{{{0, 0}, {1, 1}, {2, 2}, {1, 2}, {0, 2}, {0, 1}}};

  struct Iterate {
    Vector point;
    Vector step;
    V value;
    V predicted_decrease;
  };

 public:
  static constexpr Index kFewestPoints = kBlock;

  explicit SexticSearch(const SexticTables& tables)
      : tables_(tables), at_nodes_(tables.node_count), on_grid_(tables.grid_count) {
    for (Index row = 0; row < kSecondDerivatives * kQuarticTerms; ++row) {  // each has one nonzero entry
      const double* weights = tables.hessian + row * kSexticTerms;
      source_[row] = std::max_element(weights, weights + kSexticTerms) - weights;
    }
  }

  // `entries` is (count, 81), of size 1. Writes `normal`, (count, 3), `converged`, and det Q's least `value` and
  // `spread`.
  void solve(const double* entries, Index count, double* normal, std::int64_t* converged, double* value,
             double* spread) {
    for (Index first = 0; first < count; first += kLanes<V>) {
      const Index used = std::min(kLanes<V>, count - first);
      std::array<V, kTangentEntries> a{};
      for (Index lane = 0; lane < used; ++lane) {
        for (Index e = 0; e < kTangentEntries; ++e) a[e][lane] = entries[(first + lane) * kTangentEntries + e];
      }
      const auto [mean, size] = fit(a);
      const Iterate best = lowest();
      for (Index lane = 0; lane < used; ++lane) {
        for (Index i = 0; i < 3; ++i) normal[(first + lane) * 3 + i] = best.point[i][lane];
        converged[first + lane] = best.predicted_decrease[lane] <= kConverged ? 1 : 0;
        value[first + lane] = mean[lane] + size[lane] * best.value[lane];
        spread[first + lane] = size[lane];
      }
    }
  }

 private:
  static Matrix cofactors(const Matrix& q) {
    return {q[4] * q[8] - q[5] * q[7], q[5] * q[6] - q[3] * q[8], q[3] * q[7] - q[4] * q[6],
            q[7] * q[2] - q[8] * q[1], q[8] * q[0] - q[6] * q[2], q[6] * q[1] - q[7] * q[0],
            q[1] * q[5] - q[2] * q[4], q[2] * q[3] - q[0] * q[5], q[0] * q[4] - q[1] * q[3]};
  }

  // The cofactors of the cofactors are det(q) q.
  static V determinant(const Matrix& q) {
    const V size = dot(q.data(), q.data(), 9);
    return dot(cofactors(cofactors(q)).data(), q.data(), 9) / select(size > 0, size, splat<V>(1));
  }

  // The coefficients of det Q(n) less its mean, scaled to size 1, and those of its second derivatives.
  // Returns that mean, and what they were divided by.
  std::array<V, 2> fit(const std::array<V, kTangentEntries>& a) {
    const Index nodes = tables_.node_count;
    V mean{};
    V largest{};
    V size{};
    std::array<Matrix, kPairs.size()> by_pair{};  // Q is the sum of these, each times n[j] n[l]
    for (std::size_t pair = 0; pair < kPairs.size(); ++pair) {
      const auto [j, l] = kPairs[pair];
      for (Index e = 0; e < 9; ++e) {
        const Index ik = 27 * (e / 3) + 3 * (e % 3);
        by_pair[pair][e] = j == l ? a[ik + 9 * j + l] : a[ik + 9 * j + l] + a[ik + 9 * l + j];
      }
    }
    for (Index node = 0; node < nodes; ++node) {
      Matrix q{};
#pragma GCC unroll 6
      for (std::size_t pair = 0; pair < kPairs.size(); ++pair) {
        const double weight =
            tables_.nodes[kPairs[pair][0] * nodes + node] * tables_.nodes[kPairs[pair][1] * nodes + node];
#pragma GCC unroll 9
        for (Index e = 0; e < 9; ++e) q[e] += weight * by_pair[pair][e];
      }
      at_nodes_[node] = determinant(q);
      mean += at_nodes_[node] / static_cast<double>(nodes);
      largest = max(largest, abs(at_nodes_[node]));
    }
    for (const V& value : at_nodes_) size = max(size, abs(value - mean));
    const Mask<V> varies = size > tuning::kSexticConstantRoundings * kEps<V> * largest;
    coefficients_.fill(V{});
    for (Index node = 0; node < nodes; ++node) {
      const V value = select(varies, (at_nodes_[node] - mean) / size, V{});
      for (Index t = 0; t < kSexticTerms; ++t) coefficients_[t] += tables_.coefficients[t * nodes + node] * value;
    }
    for (Index row = 0; row < kSecondDerivatives * kQuarticTerms; ++row) {
      second_[row] = tables_.hessian[row * kSexticTerms + source_[row]] * coefficients_[source_[row]];
    }
    return {mean, size};
  }

  // Each lane's grid points that are below their neighbours, and not far above the lowest.
  void find_basins() {
    const Index points = tables_.grid_count;
    V low = splat<V>(kInfinity);
    V high = -low;
    for (Index next = 0; next < points; next += kBlock) {
      const Index first = std::min(next, points - kBlock);  // the last block may overlap the one before
      const double* monomials = tables_.on_grid + first * kSexticTerms;
      std::array<V, kBlock> sums{};
      for (Index t = 0; t < kSexticTerms; ++t) {
#pragma GCC unroll 10
        for (Index g = 0; g < kBlock; ++g) sums[g] += monomials[g * kSexticTerms + t] * coefficients_[t];
      }
#pragma GCC unroll 10
      for (Index g = 0; g < kBlock; ++g) {
        on_grid_[first + g] = sums[g];
        low = min(low, sums[g]);
        high = max(high, sums[g]);
      }
    }
    for (auto& own : starts_) own.clear();
    for (Index g = 0; g < points; ++g) {
      V ceiling = low + tables_.slack * (high - low);
      if (g > 0 && bits(on_grid_[g] <= ceiling) == 0) continue;
      for (Index k = 0; k < tables_.neighbour_count; ++k) {
        ceiling = min(ceiling, on_grid_[tables_.neighbours[k * points + g]]);
      }
      const unsigned chosen = bits(on_grid_[g] <= ceiling) & (g == 0 ? ~0U : bits(high > low));
      for_each_lane(chosen, [&](Index lane) { starts_[lane].push_back(g); });
    }
  }

  // The iterate at a unit vector, with its damped Newton step.
  [[nodiscard]] Iterate newton(const Vector& point) const {
    std::array<std::array<V, 5>, 3> powers{};
    for (Index i = 0; i < 3; ++i) {
      powers[i][0] = splat<V>(1);
      for (Index p = 1; p <= 4; ++p) powers[i][p] = powers[i][p - 1] * point[i];
    }
    std::array<V, kSecondDerivatives> h{};  // xx, yy, zz, yz, xz, xy
    for (Index p = 0, term = 0; p <= 4; ++p) {
      for (Index q = 0; p + q <= 4; ++q, ++term) {
        const V monomial = powers[0][p] * powers[1][q] * powers[2][4 - p - q];
        for (Index e = 0; e < kSecondDerivatives; ++e) h[e] += second_[e * kQuarticTerms + term] * monomial;
      }
    }
    const auto curvature = [&](const Vector& s, const Vector& t) {
      return s[0] * (h[0] * t[0] + h[5] * t[1] + h[4] * t[2]) + s[1] * (h[5] * t[0] + h[1] * t[1] + h[3] * t[2]) +
             s[2] * (h[4] * t[0] + h[3] * t[1] + h[2] * t[2]);
    };

    // Two orthonormal tangents, u and v.
    const V sign = with_sign_of(splat<V>(1), point[2]);
    const V x = sign * point[0];
    const V y = sign * point[1];
    const V w = 1 / (1 + sign * point[2]);
    const Vector u{1 - x * x * w, -x * y * w, -x};
    const Vector v{-x * y * w, 1 - y * y * w, -y};

    // Euler's theorem gives the gradient as H n / 5, and the value as nᵀ H n / 30.
    const V value = curvature(point, point) / 30;
    const V gu = curvature(u, point) / 5;
    const V gv = curvature(v, point) / 5;
    V a = curvature(u, u) - 6 * value;
    V c = curvature(v, v) - 6 * value;
    const V b = curvature(u, v);

    // Damping by the slope keeps a step short where the curvature does not.
    const V slope = sqrt(gu * gu + gv * gv);
    const V least = (a + c) / 2 - sqrt((a - c) * (a - c) / 4 + b * b);
    const V damping = select(least > tuning::kSexticUndampedSlopes * slope, V{}, slope);
    const V shift = max(-2 * least, V{}) + damping + tuning::kSexticFlatRoundings * kEps<V>;
    a += shift;
    c += shift;
    const V inverse = 1 / (a * c - b * b);
    const V du = (b * gv - c * gu) * inverse;
    const V dv = (b * gu - a * gv) * inverse;
    const Vector step{du * u[0] + dv * v[0], du * u[1] + dv * v[1], du * u[2] + dv * v[2]};
    return {point, step, value, -(gu * du + gv * dv)};
  }

  static void take(Mask<V> lanes, const Iterate& from, Iterate& into) {
    for (Index i = 0; i < 3; ++i) {
      into.point[i] = select(lanes, from.point[i], into.point[i]);
      into.step[i] = select(lanes, from.step[i], into.step[i]);
    }
    into.value = select(lanes, from.value, into.value);
    into.predicted_decrease = select(lanes, from.predicted_decrease, into.predicted_decrease);
  }

  static Vector moved(const Iterate& now, V fraction) {
    Vector point = now.point;
    add_multiple(point.data(), fraction, now.step.data(), 3);
    const V inverse = 1 / sqrt(dot(point.data(), point.data(), 3));
    return {point[0] * inverse, point[1] * inverse, point[2] * inverse};
  }

  [[nodiscard]] Iterate polished(const Vector& start) const {
    Iterate now = newton(start);
    V radius = splat<V>(tuning::kSexticMaxStep);
    for (int iteration = 0;; ++iteration) {
      const V length = sqrt(dot(now.step.data(), now.step.data(), 3));
      const Mask<V> going = now.predicted_decrease > kConverged;
      if (bits(going) == 0 || iteration == tuning::kSexticIterations) {
        now.point = moved(now, select(length < tuning::kSexticLastStep, splat<V>(1), V{}));
        return now;
      }
      const Iterate trial = newton(moved(now, select(length > radius, radius / length, splat<V>(1))));
      const Mask<V> taken = going & (trial.value <= now.value + tuning::kSexticClimbRoundings * kEps<V>);
      take(taken, trial, now);
      radius = select(taken, min(2 * radius, splat<V>(tuning::kSexticMaxStep)), min(length, radius) / 4);
    }
  }

  Iterate lowest() {
    find_basins();
    std::size_t rounds = 0;
    for (auto& own : starts_) {
      if (own.empty()) own.push_back(0);
      rounds = std::max(rounds, own.size());
    }
    Iterate best{{}, {}, splat<V>(kInfinity), splat<V>(kInfinity)};
    for (std::size_t round = 0; round < rounds; ++round) {
      Vector start{};
      for (Index lane = 0; lane < kLanes<V>; ++lane) {  // a lane with no start left repeats its last
        const Index g = starts_[lane][std::min(round, starts_[lane].size() - 1)];
        for (Index i = 0; i < 3; ++i) start[i][lane] = tables_.grid[i * tables_.grid_count + g];
      }
      const Iterate found = polished(start);
      take(found.value < best.value - tuning::kSexticTie, found, best);
    }
    return best;
  }

  std::array<V, kSexticTerms> coefficients_{};
  std::array<V, kSecondDerivatives * kQuarticTerms> second_{};
  std::array<Index, kSecondDerivatives * kQuarticTerms> source_{};
  SexticTables tables_;
  std::vector<V> at_nodes_, on_grid_;
  std::array<std::vector<Index>, kLanes<V>> starts_;
};

}  // namespace torchbiq
