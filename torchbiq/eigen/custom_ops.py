"""Searches under torch.func, forward-mode AD, torch.compile and torch.export.

Only the search is a registered operator, and it has no derivative. The derivatives are attached outside it by plain
torch operations, which every transform knows.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from torchbiq._torch_compat import derivative_depth
from torchbiq.optim.loop import Status

#: The value, the point, the residual, the status and the iterations.
Outcome = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]

_OPTIONS = "str which, str method, SymInt? count, float? tol, SymInt? max_iter, SymInt seed, str backend"
_library = torch.library.Library("torchbiq", "FRAGMENT")


def _batch_first(tensor: Tensor, axis: int | None, size: int) -> Tensor:
    return tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)


def _register(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An operator whose tensors all lead with the problems' axis."""
    qualified = f"torchbiq::{name}"
    torch.library.define(qualified, schema, lib=_library)
    torch.library.impl(qualified, "default", run, lib=_library)
    torch.library.impl(qualified, "Autograd", torch.library.fallthrough_kernel, lib=_library)
    torch.library.register_fake(qualified, fake, lib=_library)
    operator = getattr(torch.ops.torchbiq, name).default

    def mapped(info: Any, axes: Sequence[Any], *args: Any) -> Any:
        pairs = zip(args, axes, strict=True)
        given = [_batch_first(a, axis, info.batch_size) if isinstance(a, Tensor) else a for a, axis in pairs]
        results = operator(*(a.flatten(0, 1) if isinstance(a, Tensor) else a for a in given))
        return _pytree.tree_map(lambda result: result.unflatten(0, given[0].shape[:2]), results), 0

    torch.library.register_vmap(qualified, mapped, lib=_library)
    return operator


_constant = _register("constant", "(Tensor A) -> Tensor", lambda tensor: tensor.detach().clone(), torch.empty_like)


def _variation(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of `tensor`. Decomposing an exported program would drop a bare `detach`."""
    return tensor - (_constant(tensor.detach()) if torch.compiler.is_exporting() else tensor.detach())


def register(
    name: str,
    extra: str,
    search: Callable[..., Outcome],
    inverse_hessian: Callable[[Tensor, Tensor], Tensor],
    width: Callable[[Tensor], int],
) -> tuple[Any, Any]:
    """The two operators of a flat batch: its search, and H⁺ at the points found. `width` is that of a point."""

    def run(tensor: Tensor, *options: Any) -> Any:
        return tuple(result.clone(memory_format=torch.contiguous_format) for result in search(tensor, *options))

    def fake(tensor: Tensor, *_: Any) -> Any:
        count = tensor.shape[0]
        real = torch.float64
        whole = torch.long
        shapes = (
            ((count,), real),
            ((count, width(tensor)), real),
            ((count,), real),
            ((count,), whole),
            ((count,), whole),
        )
        return tuple(tensor.new_empty(shape, dtype=dtype) for shape, dtype in shapes)

    # Exported programs store their calls by position, so a new argument goes last and has a default.
    arguments = f"Tensor A, Tensor? starts, {_OPTIONS}, {extra}, float? time_limit=None"
    schema = f"({arguments}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
    return _register(name, schema, run, fake), _register(
        f"{name}_inverse_hessian",
        "(Tensor A, Tensor point) -> Tensor",
        lambda tensor, point: inverse_hessian(tensor.detach(), point).contiguous(),
        lambda _, point: point.new_empty(*point.shape, point.shape[-1]),
    )


def register_result(kind: type) -> None:
    """Let a transformed function return this dataclass. Fields that are None are left out."""

    def fields(result: Any) -> dict[str, Any]:
        return {f.name: item for f in dataclasses.fields(result) if (item := getattr(result, f.name)) is not None}

    def flatten(result: Any) -> tuple[list[Any], list[str]]:
        present = fields(result)
        return list(present.values()), list(present)

    def flatten_with_keys(result: Any) -> tuple[list[Any], list[str]]:
        present = fields(result)
        keyed = [(_pytree.GetAttrKey(name), item) for name, item in present.items()]
        return keyed, list(present)

    def unflatten(items: Any, names: list[str]) -> Any:
        return kind(**dict(zip(names, items, strict=True)))

    _pytree.register_pytree_node(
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
    blocks = [block[..., None, :] if block.ndim == 1 or block.shape[:-1] == batch else block for block in blocks]
    count = max([block.shape[-2] for block in blocks])
    return torch.cat([block.expand(*batch, count, -1) for block in blocks], -1).reshape(-1, count, sum(sizes))


def attached(
    outcome: Outcome, inverse: Tensor, sizes: Sequence[int], evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """The value and the point that were found, with the derivatives that `evaluate`'s tensor gives them.

    `evaluate` gives `f` and its gradient. Each Newton step with the fixed `inverse` Hessian moves nothing, and makes
    one more order of the point's derivatives right. The value has twice as many, and one.
    """
    value, point = outcome[:2]
    for _ in range(max(2, derivative_depth() + 1)):
        pairs = zip(point.split(list(sizes), -1), evaluate(point)[1].split(list(sizes), -1), strict=True)
        slope = torch.cat([g - (x * g).sum(-1, keepdim=True) * x for x, g in pairs], -1)
        moved = point - (inverse * _variation(slope)[:, None]).sum(-1)
        moved = torch.cat([x / x.square().sum(-1, keepdim=True).sqrt() for x in moved.split(list(sizes), -1)], -1)
        point = outcome[1] + _variation(moved)
    return value + _variation(evaluate(point)[0]), point


def diagnostics(outcome: Outcome, shape: Sequence[int], dtype: torch.dtype) -> dict[str, Any]:
    """The fields of a result that say how its search ended."""
    residual, status, iterations = (field.reshape(shape) for field in outcome[2:])
    converged = status == int(Status.CONVERGED)
    return {"residual": residual.to(dtype), "converged": converged, "status": status, "iterations": iterations}
