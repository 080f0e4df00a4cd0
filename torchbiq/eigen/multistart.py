"""Local searches from many starts on any kernel, and the tuned path that `method="auto"` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbiq._checks import chunks, require_count, require_nonnegative
from torchbiq.forms.base import Kernel, divisor
from torchbiq.geometry import Spheres
from torchbiq.optim.cg import CG
from torchbiq.optim.lbfgs import LBFGS
from torchbiq.optim.loop import OUTCOME, Control, Solver, State, Status, minimize
from torchbiq.optim.newton import Newton

#: Takes a kernel, starts `(P, S, d)` and a tolerance `(P, 1, 1)` to an outcome for each start that it kept.
Method = Callable[[Kernel, Tensor, Tensor, Control], State]

SIGNS = {"smallest": 1, "largest": -1}
FINALISTS = 3
NEWTON_LIMIT = 1024  # the largest dimension at which a dense Hessian pays
_SCOUT_TOLERANCE = 3e-5


@dataclass(frozen=True)
class Trace:
    """The `value` and `residual` of every start before and after each iteration, `(..., S, steps + 1)`.

    A run that has stopped repeats its last entry.
    """

    value: Tensor
    residual: Tensor


def run(solver: Solver, kernel: Kernel, start: Tensor, tolerance: Tensor | float, control: Control) -> State:
    state = solver.init(kernel, start, tolerance, magnitude=1)
    if control.floor:
        state["floor"] = torch.full_like(state["value"], control.floor * kernel.degree / len(kernel.sizes))
    return minimize(solver, kernel, state, control)


def lbfgs(kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    return run(LBFGS(Spheres(kernel.sizes, start)), kernel, start, tolerance, replace(control, finalists=0))


def cg(kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    return run(CG(Spheres(kernel.sizes, start)), kernel, start, tolerance, replace(control, finalists=0))


def polish(kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    """Converge from good points, in full precision."""
    spheres = Spheres(kernel.sizes, start)
    solver = Newton(spheres) if start.shape[-1] <= NEWTON_LIMIT else LBFGS(spheres)
    outcome = run(solver, kernel, spheres.normalize(start), tolerance, replace(control, finalists=0, compile=False))
    return outcome | {"status": outcome["status"].masked_fill(outcome["residual"] <= tolerance, Status.CONVERGED)}


def tuned(kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    """Scout with L-BFGS in float32, then polish the best few, or all of them if no `finalists` are set."""
    rough = start.float()
    scout = LBFGS(Spheres(kernel.sizes, rough), history_size=4)
    budget = min(3 * control.max_iter // 4, 300)
    loose = tolerance.clamp_min(_SCOUT_TOLERANCE)
    scouted = run(
        scout, kernel.to(torch.float32), rough, loose, replace(control, max_iter=budget, floor=floor(rough.dtype, None))
    )
    if 0 < control.finalists < start.shape[1]:
        scouted = take(scouted, scouted["value"].topk(control.finalists, 1, largest=False).indices)
    rest = replace(control, max_iter=control.max_iter - budget, trace=None if control.trace is None else [])
    outcome = polish(kernel, scouted["point"].to(start), tolerance, rest)
    if control.trace and rest.trace:
        # Each start's polish follows on from its own last scouting step, not from the slowest start's.
        both = torch.stack([*control.trace, *rest.trace]).to(start)
        steps = torch.arange(len(both) - 1, device=start.device).view(-1, 1, 1, 1)
        later = (steps - scouted["iterations"] + len(control.trace)).clamp(max=len(both) - 1)
        control.trace[:] = both.take_along_dim(torch.where(steps < scouted["iterations"], steps, later), 0).unbind()
    return outcome | {"iterations": outcome["iterations"] + scouted["iterations"]}


METHODS: dict[str, Method] = {"auto": tuned, "lbfgs": lbfgs, "cg": cg}


def take(state: State, index: Tensor) -> State:
    """The outcome of the runs at `index`, `(P, K, 1)`."""
    return {key: state[key].take_along_dim(index, 1) for key in OUTCOME}


def best_of(state: State) -> State:
    """Each problem's lowest run. Among values that tie to rounding, one that converged."""
    if state["value"].shape[1] == 1:
        return {key: state[key] for key in OUTCOME}
    value = state["value"].nan_to_num(torch.inf, torch.inf)
    bonus = 32 * torch.finfo(value.dtype).eps * value.abs().clamp_min(1)
    return take(state, (value - bonus * (state["status"] == Status.CONVERGED)).argmin(1, keepdim=True))


def join(states: Sequence[State], dim: int) -> State:
    """Concatenate outcomes. Traces of different lengths are padded with their last entry."""
    if len(states) == 1:
        return states[0]
    if "trace" in states[0]:
        longest = max(state["trace"].shape[2] for state in states)
        steps = torch.arange(longest, device=states[0]["trace"].device)
        states = [s | {"trace": s["trace"][:, :, steps.clamp(max=s["trace"].shape[2] - 1)]} for s in states]
    return {key: torch.cat([state[key] for state in states], dim) for key in states[0]}


def run_bytes(kernel: Kernel) -> int:
    """About how much memory one start takes while it runs."""
    return 8 * (kernel.workspace + 40 * sum(kernel.sizes))


def search(method: Method, kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    """`method` over as many starts at a time as memory allows, with its trace if `control` keeps one."""
    outcomes, each, size = [], run_bytes(kernel), start.shape[-1]
    if method is tuned and not control.finalists and size <= NEWTON_LIMIT:  # every start gets a Hessian
        each += 8 * size * (kernel.workspace + 8 * size)
    for part in chunks(start.shape[1], each, 2**27):
        trace: list[Tensor] | None = None if control.trace is None else []
        outcome = method(kernel, start[:, part], tolerance, replace(control, trace=trace))
        outcomes.append(outcome if trace is None else outcome | {"trace": torch.stack(trace, 2)})
    return join(outcomes, 1)


def checked_limits(tol: float | None, max_iter: int | None, default_max_iter: int) -> int:
    """Check a caller's stopping rules, and return the limit on iterations."""
    if tol is not None:
        require_nonnegative(tol, "tol")
    return default_max_iter if max_iter is None else require_count(max_iter, "max_iter", least=0)


def floor(dtype: torch.dtype, tol: float | None) -> float:
    """By default, a float32 residual need not fall below what rounding does to a value far above the scale."""
    return 4e-6 if tol is None and dtype == torch.float32 else 0.0


def kernel_tolerance(kernel: Kernel, scale: Tensor, tol: float | None) -> Tensor:
    """`tol` times the scale in the kernel's unit, `(P, 1, 1)`. The default stays above rounding."""
    relative = (divisor(scale) / kernel.unit)[:, None, None]
    if tol is not None:
        return tol * relative
    if scale.dtype == torch.float64:
        return 1e-10 * relative
    return 2e-6 * max(4.0, sum(kernel.sizes) / 2) * relative


def in_original_units(kernel: Kernel, state: State, sign: float) -> State:
    """An outcome with the values and residuals of the caller's tensor. `sign` is -1 if it was negated."""
    unit = kernel.unit[:, None, None]
    result = state | {"value": sign * kernel.eigenvalue(state["value"]) + 0.0, "residual": unit * state["residual"]}
    if "trace" in state:
        value, residual = state["trace"].unbind(-1)
        result["trace"] = torch.stack([sign * kernel.eigenvalue(value), unit * residual], -1)
    return result


def diagnostics(runs: State, shape: Sequence[int]) -> dict[str, Any]:
    """The fields of a result that say how its search ended."""
    fields = {key: runs[key].reshape(shape) for key in ("residual", "status", "iterations")}
    return fields | {"converged": fields["status"] == Status.CONVERGED}


def trace_of(runs: State, batch: Sequence[int]) -> Trace:
    return Trace(*runs["trace"].reshape(*batch, *runs["trace"].shape[1:]).unbind(-1))


def released(state: State) -> State:
    """Copies that autograd may use of tensors made under inference mode, where operations dispatch faster."""
    return {key: tensor.clone() for key, tensor in state.items()}
