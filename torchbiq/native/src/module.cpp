// What native/kernels.py calls. Each function checks its arrays, releases the GIL and works on one thread.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/tuple.h>

#include <algorithm>
#include <chrono>
#include <functional>
#include <initializer_list>
#include <memory>
#include <numeric>
#include <stdexcept>
#include <tuple>

#include "any_shape.h"
#include "grid.h"
#include "polish.h"
#include "prover.h"
#include "screen.h"
#include "sextic.h"
#include "small.h"

namespace torchbiq {
namespace {

namespace nb = nanobind;
template <class T> using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Input = Array<const double>;
using Outcome = std::tuple<Array<double>, Array<double>, Array<double>, Array<std::int64_t>, Array<std::int64_t>>;
using Proofs = std::tuple<Array<double>, Array<double>, Array<double>, Array<double>, Array<double>, Array<double>,
                          Array<std::int64_t>, Array<std::int64_t>, Array<bool>, Array<std::uint8_t>>;
// The matrices (P, rows, columns), the sizes m and n, and a symmetric tensor's table of factors.
using Tensors = std::tuple<Input, Index, Index, Array<const std::int64_t>>;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

template <class A> Index extent(const A& array, std::size_t axis) {
  require(axis < array.ndim(), "An array has too few axes.");
  return static_cast<Index>(array.shape(axis));
}

template <class A> auto* data_of(const A& array, Index size) {
  require(static_cast<Index>(array.size()) == size, "An array has the wrong size.");
  return array.data();
}

Runs runs_of(const Outcome& outcome, Index count, Index size) {
  const auto& [point, value, residual, status, iterations] = outcome;
  return {data_of(point, count * size), data_of(value, count), data_of(residual, count), data_of(status, count),
          data_of(iterations, count)};
}

// Calls `solve` with the sizes of entries (P, m, n, m, n) as constants.
template <class Solve> Index with_small_sizes(const Input& entries, Solve solve) {
  using Two = std::integral_constant<Index, 2>;
  using Three = std::integral_constant<Index, 3>;
  const Index m = extent(entries, 1);
  const Index n = extent(entries, 2);
  require(2 <= n && n <= m && m <= 3, "The sizes must be 2 × 2, 3 × 2 or 3 × 3.");
  data_of(entries, extent(entries, 0) * m * n * m * n);
  if (m == 2) return solve(Two{}, Two{});
  if (n == 2) return solve(Three{}, Two{});
  return solve(Three{}, Three{});
}

// Calls `solve` on all rows, at most `kBlock` at a time.
template <Index kBlock, class Solve> void in_blocks(Index count, Solve solve) {
  std::array<Index, kBlock> places;
  for (Index first = 0; first < count; first += kBlock) {
    std::iota(places.begin(), places.end(), first);
    solve(Rows{places.data(), std::min(count - first, kBlock)});
  }
}

// Returns the number of steps in float64.
Index search_small(const Input& entries, const Outcome& outcome, double sign, double tol, double rtol,
                   double max_iter) {
  return with_small_sizes(entries, [&](auto m, auto n) {
    const Index count = extent(entries, 0);
    const Runs out = runs_of(outcome, count, m + n);
    using Search = SmallSearch<m, n>;
    const auto search =
        std::make_unique<Search>(SmallBatch{entries.data(), count, sign}, SmallRequest{tol, rtol, max_iter});
    in_blocks<Search::kBlock>(count, [&](const Rows& rows) { search_rows(*search, rows, sign, out); });
    return search->total_steps();
  });
}

Certificates certificates_of(const Proofs& proofs, Index count, Index m, Index n) {
  const auto& [lower, upper, margin, x, y, multiplier, argument, verdict, closed, progress] = proofs;
  return {data_of(lower, count),    data_of(upper, count),
          data_of(margin, count),   data_of(x, count * m),
          data_of(y, count * n),    data_of(multiplier, count * triangle(m - 1) * triangle(n - 1)),
          data_of(argument, count), data_of(verdict, count),
          data_of(closed, count),   data_of(progress, count)};
}

// Returns the number of the interior-point method's iterations.
Index prove_small(const Input& entries, const Proofs& proofs, double sign, double tol, double rtol, double max_iter,
                  double width, double fraction, bool sign_only, bool tries_discs) {
  return with_small_sizes(entries, [&](auto m, auto n) {
    const Index count = extent(entries, 0);
    using Prover = SmallProver<m, n>;
    const auto prover =
        std::make_unique<Prover>(SmallBatch{entries.data(), count, sign}, Goal{width, fraction, sign_only, tries_discs},
                                 SmallRequest{tol, rtol, max_iter}, certificates_of(proofs, count, m, n));
    in_blocks<Prover::kBlock>(count, [&](const Rows& rows) { prover->solve(rows); });
    return prover->total_iterations();
  });
}

// Some tensors with their starts, which are (P, S, size), or (1, S, size) for all of them.
class Batch {
 public:
  Batch(const Tensors& tensors, const Input& points, const Input& tolerance, double max_iter, bool give_up)
      : count_(extent(std::get<0>(tensors), 0)),
        shape_(shape_of(tensors)),
        matrices_(data_of(std::get<0>(tensors), count_ * triangle(shape_.m) * shape_.columns)),
        tolerance_(data_of(tolerance, count_)),
        shared_(extent(points, 0) == 1),
        starts_{data_of(points, (shared_ ? 1 : count_) * extent(points, 1) * shape_.size()),
                extent(points, 1),
                0,
                0,
                0,
                max_iter,
                give_up} {
    require(starts_.count > 0, "There must be a start.");
  }

  [[nodiscard]] Index count() const { return count_; }
  [[nodiscard]] const AnyShape& shape() const { return shape_; }
  [[nodiscard]] Runs runs(const Outcome& outcome) const {
    return runs_of(outcome, count_ * starts_.count, shape_.size());
  }

  // Calls `solve` with each tensor's place, and its matrix as the lanes V read it.
  template <class V, class Solve> void for_each_matrix(Solve solve) const {
    const Polynomial<V, AnyShape> polynomial(shape_);
    std::vector<Scalar<V>> arranged(polynomial.arranged_size());
    for (Index p = 0; p < count_; ++p) {
      polynomial.arrange(matrices_ + p * triangle(shape_.m) * shape_.columns, arranged.data());
      solve(p, arranged.data());
    }
  }

  [[nodiscard]] Starts starts(Index p) const {
    Starts own = starts_;
    own.first_run = p * own.count;
    own.points += shared_ ? 0 : own.first_run * shape_.size();
    own.tolerance = tolerance_[p];
    return own;
  }

 private:
  static AnyShape shape_of(const Tensors& tensors) {
    const auto& [matrices, m, n, factors] = tensors;
    const Index columns = extent(matrices, 2);
    const Index rows = extent(factors, 0);
    const std::int64_t* table = data_of(factors, rows * columns);
    require(m > 0 && (n == 0 || (0 < n && n <= m && columns == triangle(n))), "The sizes do not fit the matrices.");
    for (Index e = 0; e < rows * columns; ++e) require(0 <= table[e] && table[e] < m, "A factor is out of range.");
    return {{m, n, columns, n > 0 ? 4 : rows + 2, table}};
  }

  Index count_;
  AnyShape shape_;
  const double* matrices_;
  const double* tolerance_;
  bool shared_;
  Starts starts_;
};

// Asks Python, now and then, whether the runs must end. Only in such a call can it see Ctrl-C.
class StopRequest {
 public:
  explicit StopRequest(nb::handle ask) : ask_(ask) {}

  bool operator()() {
    if (must_stop_ || ++passes_ % kPassesBetweenLooks != 0 || Clock::now() < next_) return must_stop_;
    const nb::gil_scoped_acquire locked;
    must_stop_ = nb::cast<bool>(ask_());
    next_ = Clock::now() + kBetweenQuestions;
    return must_stop_;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr Index kPassesBetweenLooks = 32;  // at the clock: a pass takes from 0.1 µs to a few milliseconds
  static constexpr std::chrono::milliseconds kBetweenQuestions{50};  // each may wait 5 ms for the GIL

  nb::handle ask_;
  Clock::time_point next_ = Clock::now() + kBetweenQuestions;
  Index passes_ = 0;
  bool must_stop_ = false;
};

void screen(const Tensors& tensors, const Input& points, const Input& tolerance, const Outcome& outcome,
            double max_iter, bool give_up, nb::handle must_stop) {
  const Batch batch(tensors, points, tolerance, max_iter, give_up);
  StopRequest stop(must_stop);
  Screen solver(batch.shape(), batch.runs(outcome));
  batch.for_each_matrix<Floats>(
      [&](Index p, const float* matrix) { solver.solve(matrix, batch.starts(p), std::ref(stop)); });
}

void polish(const Tensors& tensors, const Input& points, const Input& tolerance, const Outcome& outcome,
            double max_iter, bool give_up, nb::handle must_stop, const Input& offset, double rtol, int elimination) {
  const Batch batch(tensors, points, tolerance, max_iter, give_up);
  StopRequest stop(must_stop);
  const double* offsets = data_of(offset, batch.count());
  require(0 <= elimination && elimination <= static_cast<int>(Elimination::kBothSides),
          "There is no such elimination.");
  Polish solver(batch.shape(), batch.runs(outcome), rtol, static_cast<Elimination>(elimination));
  batch.for_each_matrix<Doubles>(
      [&](Index p, const double* matrix) { solver.solve(matrix, offsets[p], batch.starts(p), std::ref(stop)); });
}

void lowest_determinant(const Input& entries, const Input& nodes, const Input& grid,
                        const Array<const std::int64_t>& neighbours, const Input& on_grid, const Input& coefficients,
                        const Input& hessian, double slack, const Array<double>& normal,
                        const Array<std::int64_t>& converged, const Array<double>& value, const Array<double>& spread) {
  const Index count = extent(entries, 0);
  const Index node_count = extent(nodes, 1);
  const Index points = extent(grid, 1);
  const Index around = extent(neighbours, 0);
  const SexticTables tables{node_count,
                            points,
                            around,
                            data_of(nodes, 3 * node_count),
                            data_of(grid, 3 * points),
                            data_of(on_grid, points * kSexticTerms),
                            data_of(coefficients, kSexticTerms * node_count),
                            data_of(hessian, kSecondDerivatives * kQuarticTerms * kSexticTerms),
                            data_of(neighbours, around * points),
                            slack};
  require(points >= SexticSearch::kFewestPoints, "The grid is too small.");
  for (Index e = 0; e < around * points; ++e) {
    require(0 <= tables.neighbours[e] && tables.neighbours[e] < points, "A neighbour is out of range.");
  }
  SexticSearch(tables).solve(data_of(entries, count * kTangentEntries), count, data_of(normal, count * 3),
                             data_of(converged, count), data_of(value, count), data_of(spread, count));
}

// The wider instruction sets that were built and that this machine runs, the widest first.
nb::list wider_sets() {
  nb::list names;
#ifdef TORCHBIQ_WIDER_SETS
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  if (avx2 && avx512) names.append("avx512");
  if (avx2) names.append("avx2");
#endif
  return names;
}

}  // namespace
}  // namespace torchbiq

NB_MODULE(TORCHBIQ_MODULE, module) {
  const nanobind::call_guard<nanobind::gil_scoped_release> unlocked;
  module.attr("fingerprint") = TORCHBIQ_FINGERPRINT;
  module.def("wider_sets", &torchbiq::wider_sets);
  module.def("search_small", &torchbiq::search_small, unlocked);
  module.def("prove_small", &torchbiq::prove_small, unlocked);
  module.def("screen", &torchbiq::screen, unlocked);
  module.def("lowest_determinant", &torchbiq::lowest_determinant, unlocked);
  module.def("polish", &torchbiq::polish, unlocked);
}
