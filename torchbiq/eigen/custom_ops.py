"""Searches under torch.func, forward-mode AD, torch.compile and torch.export.

Only the search is a registered operator, and it has no derivative. The derivatives are attached outside it by plain
torch operations, which every transform knows.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbiq import _operators
from torchbiq._torch_compat import derivative_depth, pytree
from torchbiq.eigen.options import Arguments
from torchbiq.optim.loop import Status

_OPTIONS = "str which, str method, SymInt? count, float? tol, SymInt? max_iter, SymInt seed, str backend"


class Outcome(NamedTuple):
    """What the operator of a search returns. The point is `(P, d)`, and the others `(P,)`."""

    value: Tensor
    point: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor


def empty_outcome(like: Tensor, count: int, width: int) -> Outcome:
    value = like.new_empty(count, dtype=torch.float64)
    status = like.new_empty(count, dtype=torch.long)
    return Outcome(value, value.new_empty(count, width), torch.empty_like(value), status, torch.empty_like(status))


def _batch_first(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    if axis is None:
        return tensor.expand(size, *tensor.shape)
    return tensor.movedim(axis, 0)


def _register(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An operator whose tensors all lead with the problems' axis."""
    operator = _operators.operator(name, schema, run, fake)

    def mapped(info: Any, axes: Sequence[Any], *args: Any) -> Any:
        pairs = zip(args, axes, strict=True)
        given = [_batch_first(a, axis, info.batch_size) if isinstance(a, Tensor) else a for a, axis in pairs]
        results = operator(*(a.flatten(0, 1) if isinstance(a, Tensor) else a for a in given))
        return pytree.tree_map(lambda result: result.unflatten(0, given[0].shape[:2]), results), 0

    torch.library.register_vmap(f"torchbiq::{name}", mapped, lib=_operators.LIBRARY)
    return operator


_constant = _register("constant", "(Tensor A) -> Tensor", lambda tensor: tensor.detach().clone(), torch.empty_like)


def _variation(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of `tensor`. Decomposing an exported program would drop a bare `detach`."""
    constant = tensor.detach()
    if torch.compiler.is_exporting():
        constant = _constant(constant)
    return tensor - constant


def register(
    name: str,
    extra: str,
    search: Callable[[Tensor, Any, Arguments, Any], Outcome],
    inverse_hessian: Callable[[Tensor, Tensor], Tensor],
    width: Callable[[Tensor], int],
) -> tuple[Any, Any]:
    """The two operators of a flat batch: its search, and H⁺ at the points found.

    Args:
        name: of the first operator.
        extra: the schema of the one option that is this search's own.
        search: takes the tensors, their starts as points, a count or None, the common options and its own.
        inverse_hessian: takes the tensors and their points.
        width: that of a point, from the tensors.
    """

    def run(
        tensor: Tensor,
        points: Tensor | None,
        which: str,
        method: str,
        count: int | None,
        tol: float | None,
        max_iter: int | None,
        seed: int,
        backend: Any,
        own_option: Any,
        time_limit: float | None = None,
    ) -> Any:
        arguments = Arguments(which, method, tol, max_iter, seed, backend, time_limit)
        outcome = search(tensor, count if points is None else points, arguments, own_option)
        return tuple(_operators.own_copies(outcome))

    def fake(tensor: Tensor, *_: Any) -> Any:
        return tuple(empty_outcome(tensor, tensor.shape[0], width(tensor)))

    # Exported programs store their calls by position, so a new argument goes last and has a default.
    inputs = f"Tensor A, Tensor? starts, {_OPTIONS}, {extra}, float? time_limit=None"
    search_operator = _register(name, f"({inputs}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)", run, fake)
    inverse_operator = _register(
        f"{name}_inverse_hessian",
        "(Tensor A, Tensor point) -> Tensor",
        lambda tensor, point: inverse_hessian(tensor.detach(), point).contiguous(),
        lambda _, point: point.new_empty(*point.shape, point.shape[-1]),
    )
    return search_operator, inverse_operator


def call_search(operator: Any, tensor: Tensor, starts: Any, arguments: Arguments, own_option: Any) -> Outcome:
    """Call the first operator of `register`. `starts` is the points `(P, S, d)`, a count or None."""
    has_points = isinstance(starts, Tensor) and starts.ndim == 3
    results = operator(
        tensor,
        starts if has_points else None,
        arguments.which,
        arguments.method,
        None if has_points else starts,
        arguments.tol,
        arguments.max_iter,
        arguments.seed,
        arguments.backend,
        own_option,
        arguments.time_limit,
    )
    return Outcome(*results)


def register_result(kind: type) -> None:
    """Let a transformed function return this dataclass. Fields that are None are left out."""

    def fields(result: Any) -> dict[str, Any]:
        items = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        return {name: item for name, item in items.items() if item is not None}

    def flatten(result: Any) -> tuple[list[Any], list[str]]:
        present = fields(result)
        return list(present.values()), list(present)

    def flatten_with_keys(result: Any) -> tuple[list[Any], list[str]]:
        present = fields(result)
        keyed = [(pytree.GetAttrKey(name), item) for name, item in present.items()]
        return keyed, list(present)

    def unflatten(items: Any, names: list[str]) -> Any:
        return kind(**dict(zip(names, items, strict=True)))

    pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"torchbiq.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )


def flat_starts(vectors: Sequence[Any], sizes: Sequence[int], like: Tensor, batch: Sequence[int]) -> Tensor:
    """The caller's starts as `(P, S, d)`, by the rule of `given_starts`, which checks them within the operator."""
    blocks = [torch.as_tensor(vector, dtype=torch.float64, device=like.device).detach() for vector in vectors]
    if [block.shape[-1] for block in blocks] != list(sizes):
        raise ValueError(f"The starts must end in sizes {tuple(sizes)}.")
    for index, block in enumerate(blocks):
        is_one_start = block.ndim == 1 or block.shape[:-1] == batch
        if is_one_start:
            blocks[index] = block[..., None, :]
    count = max([block.shape[-2] for block in blocks])
    blocks = [block.expand(*batch, count, -1) for block in blocks]
    return torch.cat(blocks, -1).reshape(-1, count, sum(sizes))


def attach_gradients(
    outcome: Outcome, inverse: Tensor, sizes: Sequence[int], evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The value and the point that were found, with the derivatives that `evaluate`'s tensor gives them.

    `evaluate` gives `f` and its gradient. Each Newton step with the fixed `inverse` Hessian moves nothing, and makes
    one more order of the point's derivatives right. The value has twice as many, and one.
    """
    sizes = list(sizes)
    point = outcome.point
    for _ in range(max(2, derivative_depth() + 1)):
        _, euclidean = evaluate(point)
        pairs = zip(point.split(sizes, -1), euclidean.split(sizes, -1), strict=True)
        slope = torch.cat([g - (x * g).sum(-1, keepdim=True) * x for x, g in pairs], -1)
        moved = point - (inverse * _variation(slope)[:, None]).sum(-1)
        blocks = [x / x.square().sum(-1, keepdim=True).sqrt() for x in moved.split(sizes, -1)]
        point = outcome.point + _variation(torch.cat(blocks, -1))
    value, _ = evaluate(point)
    return outcome.value + _variation(value), point


def diagnostics(outcome: Outcome, shape: Sequence[int], dtype: torch.dtype) -> dict[str, Any]:
    """The fields of a result that say how its search ended."""
    status = outcome.status.reshape(shape)
    return {
        "residual": outcome.residual.reshape(shape).to(dtype),
        "converged": status == int(Status.CONVERGED),
        "status": status,
        "iterations": outcome.iterations.reshape(shape),
    }
