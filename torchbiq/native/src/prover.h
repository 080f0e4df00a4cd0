// Certificates for 2 × 2 to 3 × 3 tensors: which lane works on what. Their mathematics is in bracket.h.
//
// A block of tensors goes through passes of rising cost, and each pass takes those that are still open. Most signs
// are settled by the first two, which need no search.
#pragma once

#include "bracket.h"
#include "small.h"

namespace torchbiq {

// The codes of certificate/result.py.
enum class Verdict : std::uint8_t { kUndecided, kPositiveDefinite, kNotPsd, kBorderline };
enum class Argument : std::uint8_t { kGershgorin = 0, kMultiplier = 4 };

enum class Progress : std::uint8_t {
  kFinished,
  kOpen,     // the bracket is valid, but short of the goal
  kNoUpper,  // the value at the witness may rest on terms that underflowed
  kTooLarge  // or not finite
};

// Arrays with an entry, or a vector, for each tensor.
struct Certificates {
  double* lower;
  double* upper;
  double* margin;
  double* x;
  double* y;
  double* multiplier;  // K[i,j,k,l] for i < k and j < l
  std::int64_t* argument;
  std::int64_t* verdict;
  bool* closed;
  std::uint8_t* progress;
};

// The first has a quick witness and a guessed multiplier. The second keeps that witness, and the third searches.
enum class Pass : std::uint8_t { kGuess, kQuick, kFull };

template <Index M, Index N> class SmallProver {
 public:
  static constexpr Index kBlock = SmallSearch<M, N>::kBlock;

  // A search of no iterations is left out, and so is all work on the bound beyond its first guess.
  SmallProver(const SmallBatch& batch, const Goal& goal, const SmallRequest& request, const Certificates& out)
      : search_(batch, request), batch_(batch), goal_(goal), out_(out), in_haste_(request.max_iter == 0) {}

  // Proves at most `kBlock` tensors.
  void solve(const Rows& rows) {
    Rows open = rows;
    if (goal_.sign_only || in_haste_) open = run(Pass::kGuess, open);
    if (in_haste_) return;
    if (goal_.sign_only) open = run(Pass::kQuick, open);
    run(Pass::kFull, open);
  }

  // Returns the rows that stay open. They overwrite those that the last pass returned, once these have been read.
  TORCHBIQ_HOT Rows run(Pass pass, const Rows& all) {
    if (pass == Pass::kFull && all.count > 0) search_.solve(all);
    Rows open{open_.data(), 0};
    for (Index first = 0; first < all.count; first += kLanes<Doubles>) {
      const Rows rows = all.part(first, kLanes<Doubles>);
      const Bracketer<M, N> bracketer(batch_, rows, goal_);
      const Witness<M, N> witness = pass == Pass::kGuess ? bracketer.quick_witness() : known_witness(pass, first, rows);
      const Bracket<M, N> bracket = bracketer.bracket(witness, max_iterations(pass));
      total_iterations_ += bracket.iterations;
      for (Index lane = 0; lane < rows.count; ++lane) {
        write(rows[lane], bracket, lane, has(bracketer.too_large(), lane));
        if (!has(bracket.finished, lane)) open_[open.count++] = rows[lane];
      }
    }
    return open;
  }

  // Of the interior-point method so far.
  [[nodiscard]] Index total_iterations() const { return total_iterations_; }

 private:
  static constexpr int kQuickIterations = 5;  // a tensor that needs more is mostly negative somewhere
  static constexpr int kMaxIterations = 30;   // three times what a full proof takes
  static constexpr Index kFree = Relaxation<M, N>::kFree;

  static int max_iterations(Pass pass) {
    if (pass == Pass::kGuess) return 0;
    return pass == Pass::kQuick ? kQuickIterations : kMaxIterations;
  }

  [[nodiscard]] Witness<M, N> known_witness(Pass pass, Index first, const Rows& rows) const {
    Witness<M, N> witness{};
    for (Index lane = 0; lane < kLanes<Doubles>; ++lane) {
      const double* x = out_.x + rows[lane] * M;
      const double* y = out_.y + rows[lane] * N;
      if (pass == Pass::kFull) {
        const SmallWinner<M, N>& winner = search_.winner(first + rows.repeating_last(lane));
        x = winner.x.data();
        y = winner.y.data();
      }
      // By a mask, since GCC for Arm takes a write to one lane for a read of the others.
      const Mask<Doubles> own = lane_numbers<Doubles>() == splat<Doubles>(static_cast<double>(lane));
      for (Index i = 0; i < M; ++i) witness.x[i] = select(own, splat<Doubles>(x[i]), witness.x[i]);
      for (Index j = 0; j < N; ++j) witness.y[j] = select(own, splat<Doubles>(y[j]), witness.y[j]);
    }
    return witness;
  }

  static Verdict verdict_of(const Bracket<M, N>& bracket, Index lane) {
    if (bracket.upper[lane] < 0) return Verdict::kNotPsd;
    if (bracket.lower[lane] > 0) return Verdict::kPositiveDefinite;
    return has(bracket.closed, lane) ? Verdict::kBorderline : Verdict::kUndecided;
  }

  static Progress progress_of(const Bracket<M, N>& bracket, Index lane) {
    if (has(bracket.finished, lane)) return Progress::kFinished;
    return has(bracket.valid, lane) ? Progress::kOpen : Progress::kNoUpper;
  }

  void write(Index row, const Bracket<M, N>& bracket, Index lane, bool too_large) const {
    out_.lower[row] = bracket.lower[lane];
    out_.upper[row] = bracket.upper[lane];
    out_.margin[row] = bracket.margin[lane];
    for (Index i = 0; i < M; ++i) out_.x[row * M + i] = bracket.witness.x[i][lane];
    for (Index j = 0; j < N; ++j) out_.y[row * N + j] = bracket.witness.y[j][lane];
    for (Index p = 0; p < kFree; ++p) out_.multiplier[row * kFree + p] = bracket.proof[p][lane];
    const Argument argument = has(bracket.by_discs, lane) ? Argument::kGershgorin : Argument::kMultiplier;
    out_.argument[row] = static_cast<std::int64_t>(argument);
    out_.verdict[row] = static_cast<std::int64_t>(verdict_of(bracket, lane));
    out_.closed[row] = has(bracket.closed, lane);
    out_.progress[row] = static_cast<std::uint8_t>(too_large ? Progress::kTooLarge : progress_of(bracket, lane));
  }

  SmallSearch<M, N> search_;
  std::array<Index, kBlock> open_;
  SmallBatch batch_;
  Goal goal_;
  Certificates out_;
  Index total_iterations_ = 0;
  bool in_haste_;
};

}  // namespace torchbiq
