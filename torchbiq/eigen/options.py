"""What a search is asked to do."""

import enum
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count, require_nonnegative
from torchbiq._choices import BACKENDS, BackendName
from torchbiq._progress import Deadline
from torchbiq.forms.floating_point import EPS
from torchbiq.optim.loop import LoopOptions

SIGNS = {"smallest": 1, "largest": -1}
DEFAULT_TOL = 1e-10
VALUE_ROUNDING = 64 * EPS  # of the entries: how far two computations of one value may differ
NEWTON_LIMIT = 1024  # the largest dimension at which a dense Hessian pays
_FEWEST_ITERATIONS = 2  # with fewer, all go to the polish, and the starts would go unranked
# Slower methods get more.
_MAX_ITER = {"auto": 1000, "lbfgs": 1000, "cg": 4000, "pam": 10000, "pam-multilinear": 10000, "sshopm": 5000}

# Rounding leaves a float32 residual that grows with the dimension, and is no smaller below this one.
_FLOAT32_TOL_PER_DIMENSION = 1e-6
_LEAST_DIMENSION = 8
_RTOL_DIVISOR = 10  # of √tol: the value's error is about the residual's square, so this keeps two digits in hand


class Retain(enum.IntEnum):
    """What a search returns beside each problem's winner. Each asks for more work than the one before."""

    WINNER = 0
    SCREENED = 1  #: where every start was when the candidates were chosen
    ENDS = 2  #: every start, run to its end
    TRACES = 3  #: and its course


@dataclass(frozen=True)
class SearchOptions:
    """A caller's checked options.

    Attributes:
        sign: -1 to search for the largest value.
        starts: the points `(P, S, d)`, a count of random ones, or None for the default starts.
        most_starts: a cap on the random ones among the default starts.
        warm: whether the points in `starts` are the library's own guesses, which it may add to and give up on.
    """

    sign: int = 1
    method: str = "auto"
    tol: float | None = None
    max_iter: int = _MAX_ITER["auto"]
    seed: int = 0
    starts: Tensor | int | None = None
    most_starts: float = math.inf
    warm: bool = False
    keep: Retain = Retain.WINNER
    backend: BackendName = "auto"
    compile: bool = False
    deadline: Deadline = field(default_factory=Deadline)

    @property
    def tries_diagonal(self) -> bool:
        """Whether the extreme diagonal entry is a start. It is not where the caller studies starts of their choice."""
        if isinstance(self.starts, Tensor):
            return self.warm
        if self.starts is None:
            return True
        return self.method == "auto" and self.keep < Retain.ENDS and self.max_iter > 0

    @property
    def is_open(self) -> bool:
        """Whether a route is free to choose its own method, and to give up on starts."""
        if self.method != "auto" or self.keep >= Retain.ENDS or self.backend == "native":
            return False
        return self.max_iter >= _FEWEST_ITERATIONS

    def of_rows(self, rows: Tensor | slice) -> Self:
        """The request for some of the problems."""
        return replace(self, starts=self.starts[rows]) if isinstance(self.starts, Tensor) else self

    def to(self, device: torch.device) -> Self:
        return replace(self, starts=self.starts.to(device)) if isinstance(self.starts, Tensor) else self

    def control(self) -> LoopOptions:
        trace: list[Tensor] | None = [] if self.keep == Retain.TRACES else None
        return LoopOptions(self.max_iter, trace=trace, deadline=self.deadline, compile=self.compile)

    def accuracy(self, dimension: int, dtype: torch.dtype) -> tuple[float, float | None]:
        """The residual to reach, relative to the scale; and relative to the value, unless the caller set `tol`."""
        if self.tol is not None:
            return self.tol, None
        if self.method == "auto" or dtype == torch.float64:  # "auto" finishes in float64 whatever it is given
            tol = DEFAULT_TOL
        else:
            tol = _FLOAT32_TOL_PER_DIMENSION * max(_LEAST_DIMENSION, dimension)
        return tol, math.sqrt(tol) / _RTOL_DIVISOR


class Arguments(NamedTuple):
    """The options that all searches share, as the caller gave them. torch's transforms can trace these."""

    which: str = "smallest"
    method: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0
    backend: BackendName = "auto"
    time_limit: float | None = None

    def checked(self) -> SearchOptions:
        """Check all but the method, whose choices differ between searches, and start the clock."""
        require_choice(self.which, SIGNS, "which")
        require_choice(self.backend, BACKENDS, "backend")
        tol = self.tol
        if tol is not None:
            tol = require_nonnegative(tol, "tol")
        if self.max_iter is None:
            max_iter = _MAX_ITER[self.method]
        else:
            max_iter = require_count(self.max_iter, "max_iter", least=0)
        return SearchOptions(
            sign=SIGNS[self.which],
            method=self.method,
            tol=tol,
            max_iter=max_iter,
            seed=require_count(self.seed, "seed", least=-(2**63)),
            backend=self.backend,
            deadline=Deadline(self.time_limit),
        )
