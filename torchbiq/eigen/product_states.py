"""The extreme of `⟨ψ| H |ψ⟩` over complex product states `ψ = a₁ ⊗ … ⊗ a_k`: a polynomial on k real spheres.

A point holds the real and the imaginary part of each component side by side, and so does the last axis of H.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq._precision import full_precision_eager
from torchbiq.eigen.backends import TORCH
from torchbiq.eigen.gradients import differentiable
from torchbiq.eigen.multistart import screen_and_polish
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.eigen.starts import default_count, random_starts
from torchbiq.forms.floating_point import divisor
from torchbiq.forms.kernel import Kernel


def parties(point: Tensor, dims: Sequence[int]) -> list[Tensor]:
    return list(torch.complex(point[..., ::2], point[..., 1::2]).split(tuple(dims), -1))


def _kron(vectors: Sequence[Tensor], like: Tensor) -> Tensor:
    start = like.new_ones(1)
    return functools.reduce(lambda a, b: (a[..., :, None] * b[..., None, :]).flatten(-2), vectors, start)


def _partials(image: Tensor, vectors: Sequence[Tensor]) -> Tensor:
    """For each party in turn, `image` contracted with the conjugates of all the others."""
    parts = []
    left = image
    for place, vector in enumerate(vectors):
        matrix = left.unflatten(-1, (vector.shape[-1], -1))
        later_parties = _kron(vectors[place + 1 :], image).conj()
        parts.append((matrix * later_parties[..., None, :]).sum(-1))
        left = (matrix * vector.conj()[..., None]).sum(-2)
    batch = torch.broadcast_tensors(*(part[..., 0] for part in parts))[0].shape
    return torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], -1)


class ProductKernel(Kernel):
    _batched = ("matrix",)

    def __init__(self, matrix: Tensor, dims: Sequence[int]) -> None:
        self.dims = dims
        self.sizes = tuple(2 * size for size in dims)
        self.degree = 2 * len(dims)
        self.workspace = 12 * math.prod(dims)  # about six complex states
        self.shift = matrix[..., 0].diagonal(dim1=1, dim2=2).mean(1)
        centred = matrix.clone(memory_format=torch.contiguous_format)
        centred[..., 0].diagonal(dim1=1, dim2=2).sub_(self.shift[:, None])
        self.unit = divisor(largest_entry(centred, 3))
        self.matrix = centred / self.unit[:, None, None, None]

    def _applied(self, states: Tensor) -> Tensor:
        return (states.flatten(1, -2) @ torch.view_as_complex(self.matrix).mT).view(states.shape)

    def gradient(self, point: Tensor) -> Tensor:
        vectors = parties(point, self.dims)
        return torch.view_as_real(_partials(self._applied(_kron(vectors, vectors[0])), vectors)).flatten(-2)

    def hessian(self, point: Tensor) -> Tensor:
        vectors = parties(point[..., None, :], self.dims)
        image = self._applied(_kron(vectors, vectors[0]))
        linear = []
        conjugate = []
        for place, size in enumerate(self.dims):  # one party moves along each of its axes
            moved = [*vectors[:place], torch.eye(size, dtype=image.dtype, device=image.device), *vectors[place + 1 :]]
            linear.append(_partials(self._applied(_kron(moved, image)), vectors))
            conjugate.append(_partials(image, moved))
            conjugate[-1].narrow(-1, sum(self.dims[:place]), size).zero_()
        # A real move of a component changes the gradient by a + b, and an imaginary one by i (a - b).
        a = torch.cat(linear, -2)
        b = torch.cat(conjugate, -2)
        by_move = torch.stack([a + b, 1j * (a - b)], -2)
        return torch.view_as_real(by_move).flatten(-2).flatten(-3, -2)


@dataclass
class _Expectation:
    dims: Sequence[int]

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        vectors = parties(point, self.dims)
        matrix = torch.complex(*tensors[0].double().unbind(-1))
        state = _kron(vectors, matrix)
        return (state.conj() * (matrix @ state[..., None])[..., 0]).sum(-1).real

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return ProductKernel(tensors[0].double(), self.dims)


@full_precision_eager
def extreme_state(matrix: Tensor, dims: Sequence[int], request: SearchOptions) -> tuple[Tensor, Tensor, Runs]:
    """The value `(P,)` and the point `(P, d)`, joined to the graph of Hermitian matrices `(P, D, D)`; and the runs."""
    polynomial = _Expectation(dims)
    stored = torch.view_as_real(matrix)
    kernel = polynomial.kernel([stored.detach()])
    problems = Problems.conditioned(kernel, largest_entry(stored, 3).double(), request, stored.dtype)
    flops = 8 * matrix.shape[-1] ** 2  # of a complex matrix times a vector
    count = default_count(sum(kernel.sizes), flops)
    start = random_starts(kernel.sizes, count, request.seed, kernel.unit).expand(len(matrix), -1, -1)
    found = screen_and_polish(TORCH, problems, start, request)
    runs = found.in_original_units(problems.kernel, request.sign).winner
    return *differentiable(polynomial, [stored], runs.value[:, 0], runs.point[:, 0]), runs
