"""What `certify` returns: plain tensors that `verify` can check without any solver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchbiq._display import Code, Result, bracket


class Verdict(Code):
    """The sign of the smallest M-eigenvalue, or of the largest. A certificate holds these as an integer tensor."""

    UNDECIDED = 0  #: the bracket holds 0 and could not be closed
    POSITIVE_DEFINITE = 1  #: `lower > 0`
    NOT_PSD = 2  #: `upper < 0` by more than rounding
    BORDERLINE = 3  #: the bracket holds 0 and is no wider than `tol` times the scale; see `is_psd`
    NEGATIVE_DEFINITE = 4  #: of the largest: `upper < 0`
    NOT_NSD = 5  #: of the largest: `lower > 0` by more than rounding


# What a verdict on A says of -A. It goes both ways, so a verdict of the wrong extreme stays wrong in the mirror.
_MIRRORED_VERDICTS = (
    (Verdict.POSITIVE_DEFINITE, Verdict.NEGATIVE_DEFINITE),
    (Verdict.NOT_PSD, Verdict.NOT_NSD),
)
_OTHER_EXTREME = {"smallest": "largest", "largest": "smallest"}


class Reason(Code):
    """Why work on a bracket ended."""

    FINISHED = 0  #: it is as narrow as was asked, or under `until="verdict"` its sign is known
    TIME = 1  #: the time ran out, or the next bound would not have finished in it
    MEMORY = 2  #: the next bound would not fit in memory
    RELAXATION = 3  #: the strongest bound that fits stops short of the best witness
    ROUNDING = 4  #: float64 cannot make it narrower
    INTERRUPTED = 5  #: by Ctrl-C


#: Each reason in words, with what would help.
ADVICE = {
    Reason.FINISHED: "",
    Reason.TIME: "out of time: raise the time limit, loosen tol, or ask only for the verdict",
    Reason.MEMORY: "out of memory: the next relaxation needs more than 4 GiB, or a sparse tensor as a dense one. "
    "More time will not help; ask only for the verdict, loosen tol, or reduce m or n",
    Reason.RELAXATION: "the relaxation's own gap: the strongest bound that fits stops short of the best witness. "
    "More time will not help; another seed may find a better witness, or loosen tol",
    Reason.ROUNDING: "rounding: float64 cannot prove a narrower bracket; loosen tol",
    Reason.INTERRUPTED: "interrupted: run it again and let it finish",
}


class Argument(Code):
    """How a lower bound is proved."""

    GERSHGORIN = 0  #: by diagonal dominance
    SQUARES = 1  #: a factored form is at least the sum of its negative terms' extremes
    BLOCKS_IN_X = 2  #: x appears only as squares, and each `x[i]²` has a PSD matrix
    BLOCKS_IN_Y = 3  #: the same for y
    MULTIPLIER = 4  #: `B + K - lower I` is PSD
    GRAM = 5  #: a PSD Gram matrix from the SOS hierarchy
    CELLS = 6  #: cones that cover the smaller sphere
    COMPONENTS = 7  #: a factored form's negative terms are bounded through their principal components
    OWN = 8  #: by the `first_bound` of a form from outside the package, at its word; for a sum, by those of its parts


#: The arguments that need all `(mn)²` entries, however the form is stored.
ON_THE_UNFOLDING = (Argument.MULTIPLIER, Argument.GRAM, Argument.CELLS)
#: The fields of a `Proof` that hold a tensor for some of the problems.
BY_ROW = ("grams", "cuts", "components", "radii")


@dataclass(frozen=True, repr=False)
class Proof(Result):
    """The evidence for each lower bound, in the tensor's unit.

    Attributes:
        argument: an `Argument` for each problem, `(...)`.
        multiplier: the entries `K[i,j,k,l]` with i < k and j < l, `(..., m(m-1)/2, n(n-1)/2)`. The rest follow
            by antisymmetry. It is empty if no problem needs one.
        grams: a Gram matrix for each problem proved by one, by its place in the flattened batch.
        cuts: likewise the bisections `(nodes, 2)` that make the cones, generation by generation.
        components, radii: likewise the matrices V, `(k, m, n)`, and the number r, `()`, for which the negative terms
            add up to no more than `r² + Σ (xᵀ V[i] y)²`. Both are in the square root of the tensor's unit.
            Many outer products have no V, and an r for each of G groups, `(G,)`, cut as by `torch.tensor_split`.
    """

    argument: Tensor
    multiplier: Tensor = field(repr=False)
    grams: dict[int, Tensor] = field(repr=False)
    cuts: dict[int, Tensor] = field(repr=False)
    components: dict[int, Tensor] = field(repr=False, default_factory=dict)
    radii: dict[int, Tensor] = field(repr=False, default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"components": {}, "radii": {}} | state)  # older pickles lack these

    def _of_one(self) -> list[str]:
        return [Argument(int(self.argument)).name]

    def _of_many(self) -> list[str]:
        return Argument.counts(self.argument)


@dataclass(frozen=True, repr=False)
class Certificate(Result):
    """`lower <= smallest M-eigenvalue <= upper = f(x, y)`, in float64, with the proof of it.

    If `which` is "largest", it is `f(x, y) = lower <= largest M-eigenvalue <= upper`.

    Attributes:
        lower, upper: `(...)`. Both allow for rounding error.
        x, y: the witness, unit vectors `(..., m)` and `(..., n)`.
        verdict: a `Verdict` for each problem, `(...)`.
        proof: what `verify` needs to check `lower`. For the largest, it is the proof that -A is at least `-upper`.
        closed: whether `upper - lower` is within `tol` times the scale, `(...)`.
        tol: the tolerance that was asked for.
        reason: a `Reason` for each problem, `(...)`, or None if it was saved without. It is no part of the proof.
        which: "smallest" or "largest".
    """

    lower: Tensor
    upper: Tensor
    x: Tensor
    y: Tensor
    verdict: Tensor
    proof: Proof
    closed: Tensor
    tol: float
    reason: Tensor | None = None
    which: str = "smallest"

    @property
    def is_psd(self) -> Tensor:
        """Where the bracket proves `f >= 0`, `(...)`: `lower >= 0`. A bracket of the largest value never does.

        False is no refutation. At a minimum of exactly 0, `torchbiq.exact.is_psd` can still decide.
        """
        return (self.lower >= 0) & (self.which == "smallest")

    def mirrored(self) -> "Certificate":
        """The same claims as claims about -A, whose smallest M-eigenvalue is minus the largest of A."""
        verdict = self.verdict
        for first, second in _MIRRORED_VERDICTS:
            verdict = torch.where(self.verdict == first, int(second), verdict)
            verdict = torch.where(self.verdict == second, int(first), verdict)
        # Unlike a negation, a difference turns no 0 into -0.
        return replace(
            self, lower=0 - self.upper, upper=0 - self.lower, verdict=verdict, which=_OTHER_EXTREME[self.which]
        )

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Certificate":
        """With `function` of each tensor that leads with the batch's axes. The evidence that is kept by row stays."""
        tensors: dict[str, Any] = {name: function(own) for name, own in vars(self).items() if isinstance(own, Tensor)}
        proof = replace(self.proof, argument=function(self.proof.argument), multiplier=function(self.proof.multiplier))
        return replace(self, proof=proof, **tensors)

    def _on(self, device: torch.device) -> "Certificate":
        if device == self.lower.device:
            return self
        cert = self._map(lambda tensor: tensor.to(device))
        by_row: dict[str, Any] = {
            name: {row: tensor.to(device) for row, tensor in getattr(self.proof, name).items()} for name in BY_ROW
        }
        return replace(cert, proof=replace(cert.proof, **by_row))

    def explain(self) -> str:
        """Why brackets are wider than was asked or leave a sign open, and what would help. Empty if none does."""
        total = self.verdict.numel()
        if self.reason is None:
            lines = [] if self.closed.all() else ["This certificate was saved without its reasons."]
        else:
            counts = {reason: int((self.reason == reason).sum()) for reason in Reason if reason}
            lines = [f"{count} of {total} open, {ADVICE[reason]}." for reason, count in counts.items() if count]
        borderline = int((self.verdict == Verdict.BORDERLINE).sum())
        if borderline and self.which == "smallest":
            lines.append(
                f"{borderline} of {total} borderline: cert.is_psd says where the bracket proves f >= 0, "
                "and torchbiq.exact.is_psd(A) can decide the others."
            )
        return "\n".join(lines)

    def or_interrupt(self) -> "Certificate":
        """This certificate, unless Ctrl-C ended its work. That is then raised, to stop the caller's loop too."""
        if self.reason is not None and (self.reason == Reason.INTERRUPTED).any():
            raise KeyboardInterrupt
        return self

    def _of_one(self) -> list[str]:
        words = [Verdict(int(self.verdict)).name, bracket(self.lower, self.which, self.upper)]
        if self.reason is not None and self.reason != Reason.FINISHED:
            words.append(f"open: {Reason(int(self.reason)).name}")
        return words

    def _of_many(self) -> list[str]:
        words = Verdict.counts(self.verdict)
        if self.which == "largest":
            words.append("of the largest")
        if self.reason is not None:
            words += [f"open: {count}" for count in Reason.counts(self.reason[self.reason != Reason.FINISHED])]
        return words

    def __bool__(self) -> bool:
        raise TypeError(
            "A certificate is neither true nor false, since it may be undecided. "
            "Test cert.verdict == torchbiq.Verdict.POSITIVE_DEFINITE."
        )
