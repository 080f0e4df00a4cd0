// When a run has converged, and where its outcome goes: `Problems` and `Runs` of eigen/runs.py.
#pragma once

#include "lanes.h"
#include "tuning.h"

namespace torchbiq {

enum class Status : std::uint8_t { kConverged, kMaxIter, kStalled, kNonFinite, kRunning };

// A solver asks such a function, in each pass, whether its runs must end where they are.
struct NeverStops {
  bool operator()() const { return false; }
};

// Arrays with an entry, or a point, for each run.
struct Runs {
  double* point;
  double* value;
  double* residual;
  std::int64_t* status;
  std::int64_t* iterations;

  void finish(Index run, double at, double off_by, Status how, double steps) const {
    value[run] = at;
    residual[run] = off_by;
    status[run] = static_cast<std::int64_t>(how);
    iterations[run] = static_cast<std::int64_t>(steps);
  }
};

// `tolerance`, tightened to `rtol` times the value's size as far as rounding allows, unless that size is 0.
// An `rtol` of 0 leaves it as it is.
template <class V> V relative_tolerance(V tolerance, double rtol, V value, V noise) {
  if (rtol == 0) return tolerance;
  const V relative = max(rtol * abs(value), tuning::kLeastResidualNoises * noise);
  return select(abs(value) <= tuning::kZeroNoises * noise, tolerance, min(relative, tolerance));
}

}  // namespace torchbiq
