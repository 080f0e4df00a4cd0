"""Eager functions as operators, which torch.compile and torch.export call without looking inside."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq._precision import full_precision_eager

LIBRARY = torch.library.Library("torchbiq", "FRAGMENT")

#: Takes the tensors that have gradients, those that have none, and options. Returns two such lists too.
Function = Callable[..., tuple[list[Tensor], list[Tensor]]]


def own_copies(tensors: Sequence[Tensor]) -> list[Tensor]:
    """An operator's results must share no memory, and have the strides that it promised."""
    return [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in tensors]


def as_scalar(number: float) -> Tensor:
    """As a tensor, a number may change between calls without a new graph being compiled."""
    return number * torch.ones((), dtype=torch.float64, device="cpu")


def _define(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    torch.library.define(f"torchbiq::{name}", schema, lib=LIBRARY)
    torch.library.impl(f"torchbiq::{name}", "default", full_precision_eager(run), lib=LIBRARY)
    torch.library.register_fake(f"torchbiq::{name}", fake, lib=LIBRARY)
    return getattr(torch.ops.torchbiq, name).default


def operator(name: str, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An operator with no derivative. `fake` makes empty tensors like the results of `run`."""
    defined = _define(name, schema, run, fake)
    torch.library.impl(f"torchbiq::{name}", "Autograd", torch.library.fallthrough_kernel, lib=LIBRARY)
    return defined


def _pulled_back(
    outputs: Sequence[Tensor], arriving: Sequence[Tensor], inputs: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor]:
    """The gradients of the inputs. An output that the loss left unused gets zeros, and may be costly: it is skipped."""
    used = []
    for output, gradient in zip(outputs, arriving, strict=True):
        if output.requires_grad and (gradient.requires_grad or gradient.any()):
            used.append((output, gradient))
    if not used:
        return [torch.zeros_like(tensor) for tensor in inputs]
    outputs, arriving = zip(*used, strict=True)
    return torch.autograd.grad(outputs, inputs, arriving, create_graph=create_graph, materialize_grads=True)


def differentiable_operator(name: str, options: Sequence[str], function: Function, fake: Function) -> Function:
    """`function` as an operator. Its backward pass calls it again, so both do just what eager code does.

    Args:
        name: of the operator.
        options: the schemas of the arguments after the two lists.
        function: the eager code.
        fake: makes empty tensors like its results.
    """

    def run(tracked: list[Tensor], constants: list[Tensor], *values: Any) -> Any:
        results = function([tensor.detach() for tensor in tracked], constants, *values)
        return tuple(map(own_copies, results))

    def run_backward(
        arriving: list[Tensor], needed: list[bool], tracked: list[Tensor], constants: list[Tensor], *values: Any
    ) -> list[Tensor]:
        with torch.inference_mode(False), torch.enable_grad():  # the first lets autograd into an operator
            leaves = [tensor.detach().requires_grad_(need) for tensor, need in zip(tracked, needed, strict=True)]
            outputs, _ = function(leaves, constants, *values)
            return own_copies(_pulled_back(outputs, arriving, [leaf for leaf in leaves if leaf.requires_grad]))

    def fake_backward(arriving: list[Tensor], needed: list[bool], tracked: list[Tensor], *_: Any) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor, need in zip(tracked, needed, strict=True) if need]

    inputs = ", ".join(["Tensor[] tracked", "Tensor[] constants", *options])
    forward = _define(name, f"({inputs}) -> (Tensor[], Tensor[])", run, fake)
    backward_schema = f"(Tensor[] arriving, bool[] needed, {inputs}) -> Tensor[]"
    backward = operator(f"{name}_backward", backward_schema, run_backward, fake_backward)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tracked, constants, *ctx.values = inputs
        ctx.needed = [tensor.requires_grad for tensor in tracked]
        ctx.save_for_backward(*tracked, *constants)
        ctx.mark_non_differentiable(*output[1])

    def differentiate(ctx: Any, arriving: list[Tensor], _: Any) -> Any:
        saved = list(ctx.saved_tensors)
        tracked = saved[: len(ctx.needed)]
        constants = saved[len(ctx.needed) :]
        if torch.is_grad_enabled():  # for a second derivative, which only a graph that is run eagerly allows
            aliases = [tensor.view_as(tensor) for tensor in tracked]
            outputs, _ = full_precision_eager(function)(aliases, constants, *ctx.values)
            found = list(_pulled_back(outputs, arriving, [alias for alias in aliases if alias.requires_grad], True))
        else:
            found = list(backward(arriving, ctx.needed, tracked, constants, *ctx.values))
        gradients = [found.pop(0) if need else None for need in ctx.needed]
        return gradients, [None] * len(constants), *[None] * len(ctx.values)

    torch.library.register_autograd(f"torchbiq::{name}", differentiate, setup_context=save, lib=LIBRARY)
    return forward
