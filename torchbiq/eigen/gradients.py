"""Derivatives of an eigenpair, taken at the solution so that nothing of the solver is unrolled.

The value's derivative is that of `f` at the fixed vector (the envelope theorem). The vector moves by
`-H⁺ d(∇f)`, with `H` the Riemannian Hessian (the implicit function theorem).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq._memory import chunk_bytes, chunks, require_memory
from torchbiq._precision import full_precision_eager
from torchbiq.forms import Form
from torchbiq.forms.floating_point import EPS
from torchbiq.forms.kernel import Kernel
from torchbiq.geometry import Spheres, dot, norm

_FLAT_NOISES = 64  # a curvature that is no larger may be the error of the point alone


class Polynomial(Protocol):
    """A flat batch of polynomials, as a function of the tensors that define them."""

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        """`f` at `point`, `(P, d)`, differentiable in both arguments."""

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        """In float64."""


@dataclass
class Biquadratic:
    """A form as a function of the tensors that it stores."""

    form: Form

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        x, y = point.split((self.form.m, self.form.n), -1)
        return self.form.with_tensors(tensors)._cast(point.dtype)._evaluate(x, y)

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return self.form.with_tensors(tensors).precise().kernel()


def inverse_hessians(kernel: Kernel, point: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """`H⁺` of some problems at a time. Directions in which the minimum is flat get 0, to keep it finite.

    A curvature is flat if the input's `dtype` cannot tell it from 0 beside the value, or the point's residual cannot.
    """
    size = point.shape[-1]
    require_memory(32 * size * size, "The derivative of an eigenvector", "Differentiate the value alone.")  # 4 matrices
    spheres = Spheres(kernel.sizes, point)
    rounding = torch.finfo(dtype).eps ** 0.5
    bytes_each = 8 * size * (kernel.workspace + 8 * size)
    for part in chunks(len(point), bytes_each, chunk_bytes(point)):
        piece = kernel.select(part)
        at = point[part, None]
        loss, gradient = piece(at)
        hessian = spheres.hessian(at, gradient, piece.hessian(at), radial=0.0)[:, 0]

        residual = norm(spheres.project(at, gradient)).flatten()
        noise = residual + EPS * (1 + torch.linalg.matrix_norm(hessian))
        beside_value = rounding * piece.eigenvalue(loss.flatten()).abs() / piece.unit
        flat = beside_value.maximum(_FLAT_NOISES * noise).clamp(max=rounding)

        curvatures, axes = eigh(hessian)
        unit = piece.unit[:, None] * (kernel.degree / len(kernel.sizes))
        inverses = torch.where(curvatures.abs() > flat[:, None], 1 / curvatures / unit, 0)
        yield part, axes * inverses[:, None] @ axes.mT


class _FirstOrderOnly(torch.autograd.Function):
    """Marks a vector's gradient, so that differentiating it again raises instead of being wrong."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError("Eigenvalues can be differentiated twice, and eigenvectors once.")


def _adjoint_move(polynomial: Polynomial, tensors: Sequence[Tensor], point: Tensor, on_point: Tensor) -> Tensor:
    """`-H⁺` times the gradient that arrives at the point."""
    kernel = polynomial.kernel([tensor.detach() for tensor in tensors])
    inverses = inverse_hessians(kernel, point, tensors[-1].dtype)
    parts = [dot(inverse, on_point[rows, None])[..., 0] for rows, inverse in inverses]
    return -torch.cat(parts)


class _Eigenpair(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, polynomial: Polynomial, value: Tensor, point: Tensor, *tensors: Tensor) -> Any:
        value = value.clone()
        point = point.clone()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(point, *tensors)  # saved as an output, `point` carries second derivatives
        ctx.polynomial = polynomial
        return value, point

    @staticmethod
    @full_precision_eager
    def backward(ctx: Any, on_value: Tensor | None, on_point: Tensor | None) -> Any:
        point, *tensors = ctx.saved_tensors
        create_graph = torch.is_grad_enabled()
        needed = ctx.needs_input_grad[3:]
        totals: list[Tensor | None] = [None] * sum(needed)
        with torch.enable_grad():
            # Aliases make these partial derivatives: the path through `point` does not reach them.
            aliases = [tensor.view_as(tensor) for tensor in tensors]
            inputs = [alias for alias, need in zip(aliases, needed, strict=True) if need]
            if on_value is not None:
                value = ctx.polynomial.value(aliases, point if create_graph else point.detach())
                totals = list(torch.autograd.grad(value, inputs, on_value, create_graph=create_graph))
            if on_point is not None:
                move = _adjoint_move(ctx.polynomial, tensors, point.detach(), on_point.detach())
                at = point.detach().requires_grad_()
                (slope,) = torch.autograd.grad(ctx.polynomial.value(aliases, at).sum(), at, create_graph=True)
                for place, part in enumerate(torch.autograd.grad(slope, inputs, move)):
                    if create_graph:
                        part = _FirstOrderOnly.apply(part, point, on_point)  # type: ignore[no-untyped-call]
                    total = totals[place]
                    totals[place] = part if total is None else total + part
        return None, None, None, *(totals.pop(0) if need else None for need in needed)


def is_tracked(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def differentiable(
    polynomial: Polynomial, tensors: Sequence[Tensor], value: Tensor, point: Tensor
) -> tuple[Tensor, Tensor]:
    """An eigenvalue `(P,)` and its vector `(P, d)`, both float64, joined to the autograd graph of `tensors`."""
    if not is_tracked(tensors):
        return value, point
    return _Eigenpair.apply(polynomial, value, point, *tensors)  # type: ignore[no-untyped-call]
