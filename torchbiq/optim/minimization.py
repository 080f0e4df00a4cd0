"""`minimize`: check the problem, run the optimizers' loop on it, and attach the gradients."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, numeric_tensor
from torchbiq._checks import require_choice, require_count, require_nonnegative
from torchbiq._display import Result
from torchbiq._precision import Precision, full_precision_eager
from torchbiq._progress import Deadline, live_progress
from torchbiq._torch_compat import is_traced
from torchbiq.geometry import Space
from torchbiq.optim.cg import CG
from torchbiq.optim.closure import require_one_kind
from torchbiq.optim.cost import CostObjective
from torchbiq.optim.driver import Driver
from torchbiq.optim.implicit import with_gradients
from torchbiq.optim.inference import as_under_no_grad
from torchbiq.optim.layout import Points
from torchbiq.optim.lbfgs import HISTORY_SIZE, lbfgs_in
from torchbiq.optim.loop import Solver, Status, Trace
from torchbiq.optim.monitor import Callback, Monitor, describe_rows, require_callable
from torchbiq.optim.pam import alternating
from torchbiq.optim.product_spaces import Product, joined, space_on
from torchbiq.optim.resuming import resume_state
from torchbiq.optim.rows import Preconditioner
from torchbiq.optim.state import State
from torchbiq.optim.stopping import StoppingCriterion
from torchbiq.optim.trust_regions import TrustRegions

Method = Literal["lbfgs", "cg", "trust-regions", "pam"]


@dataclass(frozen=True, repr=False)
class Minimum(Result):
    """Where `minimize` has ended. It is a local answer, and all but `history` lead with the batch.

    Attributes:
        x: the point, shaped as the start was.
        value: the cost there.
        status: a `Status`.
        converged: whether that is CONVERGED.
        residual: the length of the Riemannian gradient.
        iterations: the points that were tried, or PAM's sweeps.
        history: if asked for, the `value` and `residual` before and after each iteration, `(..., steps + 1)`.
    """

    x: Points
    value: Tensor
    status: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor
    history: Trace | None = None

    def _per_problem(self) -> Tensor:
        return self.status

    def _of_one(self) -> list[str]:
        return [*describe_rows(self.status, self.value, self.residual), f"iterations={int(self.iterations)}"]

    def _of_many(self) -> list[str]:
        most = int(self.iterations.max())
        return [*describe_rows(self.status, self.value, self.residual), f"up to {most} iterations"]


@dataclass(frozen=True)
class _Options:
    method: Method
    tol: float | None
    max_iter: int
    time_limit: float | None
    preconditioner: Preconditioner | None
    callback: Callback | None
    history: bool

    def __post_init__(self) -> None:
        require_choice(self.method, get_args(Method), "method")
        require_count(self.max_iter, "max_iter", least=0)
        if self.tol is not None:
            require_nonnegative(self.tol, "tol")
        require_callable(self.preconditioner, "preconditioner")
        require_callable(self.callback, "callback")
        if self.method == "pam" and self.preconditioner is not None:
            raise ValueError('method="pam" takes no preconditioner. The other methods do.')


@dataclass(frozen=True)
class _Problem:
    cost: Callable[..., Tensor]
    starts: list[Tensor]
    manifolds: list[Any]
    args: tuple[Any, ...]
    as_tuple: bool


def _floating(start: ArrayLike) -> Tensor:
    tensor = numeric_tensor(start, "start").detach()
    if tensor.is_complex():
        return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    if tensor.is_floating_point():
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    return tensor.double()


def _require_manifold(manifold: Any, start: Tensor) -> None:
    from torchbiq.manifolds import geoopt  # it takes a second to import, and plain tensors do not need it

    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"A manifold is an instance of geoopt's, such as tb.manifolds.Sphere(), not {manifold!r}.")
    fits, reason = manifold.check_point(start, explain=True)
    if not fits:
        raise ValueError(f"A start of shape {tuple(start.shape)} is no point of {manifold.name}: {reason}.")


def _checked(cost: Callable[..., Tensor], start: Any, manifold: Any, args: Any) -> _Problem:
    if not callable(cost):
        raise TypeError(f"cost must be a function, not {type(cost).__name__}.")
    as_tuple = isinstance(start, tuple) or (isinstance(start, list) and any(isinstance(s, Tensor) for s in start))
    given = list(start) if as_tuple else [start]
    manifolds = list(manifold) if isinstance(manifold, tuple | list) else [manifold] * len(given)
    if not given or len(manifolds) != len(given):
        raise ValueError(f"Each start needs a manifold or None, but there are {len(given)} and {len(manifolds)}.")
    manifolds = [getattr(x, "manifold", None) if own is None else own for x, own in zip(given, manifolds, strict=True)]
    starts = [_floating(x) for x in given]
    require_one_kind(starts, "The starts")
    for x, own in zip(starts, manifolds, strict=True):
        if own is not None:
            _require_manifold(own, x)
    return _Problem(cost, starts, manifolds, tuple(args) if isinstance(args, tuple | list) else (args,), as_tuple)


def _warn_of_moving_manifolds(manifolds: Sequence[Any]) -> None:
    """A stereographic model's curvature and a metric's scale move no constraint."""
    for manifold in filter(lambda own: own is not None, manifolds):
        from torchbiq.manifolds import geoopt

        for part in manifold.modules():
            tensors = [*part.parameters(recurse=False), *part.buffers(recurse=False)]
            if not isinstance(part, geoopt.Stereographic | geoopt.Scaled) and any(t.requires_grad for t in tensors):
                message = (
                    f"minimize holds {type(part).__name__} fixed, so the gradient of its own tensors will be wrong."
                )
                warnings.warn(f"{message} Detach them, or express the constraint in the cost.", RuntimeWarning, 5)


def _solver(method: Method, factors: list[Space], widths: list[int], deadline: Deadline) -> Solver:
    space = joined(factors, widths)
    if method == "lbfgs":
        return lbfgs_in(space, history_size=HISTORY_SIZE)
    if method == "cg":
        return CG(space)
    if method == "trust-regions":
        return TrustRegions(space, deadline)
    return alternating(Product(factors, widths), proximal=[0.0] * len(factors))


class _Run(NamedTuple):
    objective: CostObjective
    space: Space
    state: State
    history: Trace | None


def _run(problem: _Problem, options: _Options, precision: Precision) -> _Run:
    deadline = Deadline(options.time_limit)
    objective = CostObjective(
        problem.cost, problem.starts, problem.args, precision, options.preconditioner, problem.as_tuple
    )
    layout = objective.layout
    factors = list(map(space_on, problem.manifolds, layout.shapes, layout.are_complex))
    space = joined(factors, layout.widths)
    solver = _solver(options.method, factors, layout.widths, deadline)
    criterion = StoppingCriterion(solver, space, options.tol)
    state, begun = resume_state(criterion, objective, objective.start, saved={}, lr_ratio=1)
    with live_progress(deadline, objective.batch.numel(), "minimize", "problem") as bar:
        monitor = Monitor(layout, objective.batch, options.callback, options.history, deadline, bar.update)
        state = Driver(solver, criterion, monitor).run(objective, state, begun, options.max_iter)
    return _Run(objective, space, state, monitor.trace(like=state["value"]) if options.history else None)


@full_precision_eager
def _minimum(problem: _Problem, options: _Options, precision: Precision) -> Minimum:
    if is_traced():
        raise NotImplementedError("minimize does not work under torch.func or forward-mode AD.")
    with as_under_no_grad():
        objective, space, state, history = _run(problem, options, precision)

    batch = objective.batch
    points: Sequence[Tensor] = [part.contiguous() for part in objective.layout.split(state["point"], batch)]
    value = (state["value"] * state["unit"]).reshape(batch)
    if torch.is_grad_enabled() and batch.numel():
        _warn_of_moving_manifolds(problem.manifolds)
        points, value = with_gradients(objective, space, state, problem.args, value) or (points, value)
    status = state["status"].reshape(batch)
    return Minimum(
        x=objective.layout.grouped(points),
        value=value,
        status=status,
        converged=status == Status.CONVERGED,
        residual=(state["residual"] * state["unit"]).reshape(batch),
        iterations=state["iterations"].reshape(batch),
        history=history,
    )


def minimize(
    cost: Callable[..., Tensor],
    start: ArrayLike | tuple[ArrayLike, ...],
    manifold: Any = None,
    *,
    args: Any = (),
    method: Method = "lbfgs",
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    preconditioner: Preconditioner | None = None,
    callback: Callback | None = None,
    history: bool = False,
) -> Minimum:
    """A local minimum of a smooth cost on a manifold, for one problem or a batch, with gradients to its data.

    Args:
        cost: `cost(x, *args)` returns one number, or one for each row of a batch. The rows are then independent
            problems. For a tuple of starts it is `cost(x, y, ..., *args)`.
        start: real or complex, or a tuple of such tensors. It is projected on its manifold, and is not changed.
        manifold: one of geoopt's or of `torchbiq.manifolds`, None for flat space, or a tuple with one for each start.
        args: the cost's data. In a batch each tensor leads with the batch, and rows that have stopped are left out, so
            all data that differ by row must be here. Without `args` the cost always sees every row.
        method: "lbfgs", "cg", "trust-regions", which does not end at a saddle, or "pam".
        tol: a problem stops when its Riemannian gradient is no longer than this. By default, near rounding.
        max_iter: the most points that a problem may try.
        time_limit: seconds, after which the problems that still run end as MAX_ITER.
        preconditioner: `preconditioner(point, vector, *args)` applies an approximate inverse Hessian to a tangent.
            For a tuple of starts, the two and the result are tuples.
        callback: `callback(progress)` follows each iteration, with a `torchbiq.optim.Progress`. Returning True ends
            the run.
        history: keep each iteration's values and residuals.

    Returns:
        A `Minimum`. Its `x` and `value` are differentiable, once, in `args` and in whatever the cost closes over. A row
        whose gradient does not exist passes back 0, with a warning.

    Example:
        >>> M = torch.diag(torch.tensor([2.0, 1.0])).requires_grad_()
        >>> result = tb.minimize(lambda x: x @ M @ x, torch.ones(2), tb.manifolds.Sphere())
        >>> round(result.value.item(), 4), bool(result.converged)
        (1.0, True)
        >>> result.value.backward()
        >>> round(M.grad[1, 1].item(), 4)
        1.0
    """
    options = _Options(method, tol, max_iter, time_limit, preconditioner, callback, history)
    return _minimum(_checked(cost, start, manifold, args), options, Precision())
