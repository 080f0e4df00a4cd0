// The search for 2 × 2 to 3 × 3 tensors, a block at a time: starts.h prepares them, and descent.h finishes them.
#pragma once

#include "descent.h"

namespace torchbiq {

template <Index M, Index N> class SmallSearch {
 public:
  // Problems that stay in the cache from scan to finish. A single lane has no idle neighbours to fill.
  static constexpr Index kBlock = kLanes<WideDoubles> > 1 ? 256 : 1;

  SmallSearch(const SmallBatch& batch, const SmallRequest& request) : batch_(batch), request_(request) {}

  // Searches at most `kBlock` tensors.
  void solve(const Rows& rows) {
    size_ = rows.count;
    prepare(rows);
    put_in_order();
    total_steps_ += Descent<M, N>(problems_.data(), winners_.data(), {order_.data(), size_}, request_).run();
  }

  // Of the tensor at this place in the rows.
  [[nodiscard]] const SmallWinner<M, N>& winner(Index p) const { return winners_[p]; }

  // The steps in float64 so far.
  [[nodiscard]] Index total_steps() const { return total_steps_; }

 private:
  using Problem = SmallProblem<M, N>;

  // Problems that stay in the nearest cache during their work in float32.
  static constexpr Index kGroup = kBlock > 1 ? 32 : 1;
  static constexpr int kRoughSteps = 3;  // from the grid's spacing to the rounding of float32

  template <Index K> static Vector<double, K> filled(double number) {
    Vector<double, K> vector;
    for (double& entry : vector) entry = number;
    return vector;
  }

  // Conditions the problems and gives them their starts.
  void prepare(const Rows& rows) {
    for (Index p = 0; p < size_; ++p) {
      order_[p] = p;
      winners_[p] = {filled<M>(kNaN), filled<N>(kNaN), kNaN, kNaN, 0, Status::kNonFinite};
    }
    const Rows all{order_.data(), size_};
    std::array<Index, kBlock> left;
    Rows fine{left.data(), 0};
    for (Index first = 0; first < size_; first += kGroup) {
      const Rows group = all.part(first, kGroup);
      for (Index p = first; p < first + group.count; p += kLanes<Doubles>) {
        condition(batch_, rows.part(p, kLanes<Doubles>), &problems_[p]);
      }
      keep_in_memory(problems_.data());  // their matrices in float64 are not needed for a while
      for (Index p = first; p < first + group.count; p += kLanes<Floats>) {
        const unsigned too_small = scan<Floats>(problems_.data(), all.part(p, kLanes<Floats>));
        for_each_lane(too_small, [&](Index lane) { left[fine.count++] = p + lane; });
      }
      advance_starts<WideFloats>(group, request_.max_iter > kRoughSteps ? kRoughSteps : 0);
    }
    if (request_.skips_fine_scan) {
      for (Index p = 0; p < fine.count; ++p) problems_[fine[p]].diagonal.value = kInfinity;
      return;
    }
    for (Index first = 0; first < fine.count; first += kLanes<WideDoubles>) {
      scan<WideDoubles>(problems_.data(), fine.part(first, kLanes<WideDoubles>));
    }
    if (fine.count > 0) advance_starts<WideDoubles>(fine, 0);
  }

  template <class V> void advance_starts(const Rows& rows, int steps) {
    StartLanes<V, M, N> lanes;
    TORCHBIQ_LOOP_ON_GPU
    for (Index p = 0; p < rows.count; ++p) {
      Problem& problem = problems_[rows[p]];
      TORCHBIQ_LOOP_ON_GPU
      for (Index s = 0; s < problem.start_count; ++s) {
        if (steps > 0 || problem.starts[s].has_only_x) lanes.add(problem, problem.starts[s]);
        if (lanes.is_full()) lanes.advance(steps);
      }
    }
    if constexpr (kLanes<V> > 1) lanes.advance(steps);  // a single lane is never partly filled
    for (Index p = 0; p < rows.count && steps > 0; ++p) {
      Problem& problem = problems_[rows[p]];
      if (problem.start_count > 0) problem.rough_steps = steps;
      prune_starts(problem);
    }
  }

  // The slow problems go first, so that few lanes idle at the end.
  void put_in_order() {
    Index front = 0;
    Index back = size_;
    for (Index p = 0; p < size_; ++p) order_[problems_[p].rough_steps == 0 ? front++ : --back] = p;
  }

  std::array<Index, kBlock> order_;
  std::array<Problem, kBlock> problems_;
  std::array<SmallWinner<M, N>, kBlock> winners_;
  SmallBatch batch_;
  SmallRequest request_;
  Index size_ = 0;
  Index total_steps_ = 0;
};

// Writes the winners of at most `kBlock` rows, for the caller's sign.
template <Index M, Index N>
void search_rows(SmallSearch<M, N>& search, const Rows& rows, double sign, const Runs& out) {
  search.solve(rows);
  for (Index p = 0; p < rows.count; ++p) {
    const SmallWinner<M, N>& winner = search.winner(p);
    out.finish(rows[p], sign * winner.value + 0.0, winner.residual, winner.status, winner.steps);  // 0, never -0
    double* point = out.point + rows[p] * (M + N);
    for (const double entry : with_canonical_sign(winner.x)) *point++ = entry;
    for (const double entry : with_canonical_sign(winner.y)) *point++ = entry;
  }
}

}  // namespace torchbiq
