"""The `Kernel` protocol: what an inner loop evaluates of a batch of polynomials."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from torchbiq._linalg import eigh


class Kernel(ABC):
    """A flat batch of `P` homogeneous polynomials on spheres, normalised for a solver.

    On the spheres each problem's polynomial is `shift + unit * f`, where `f` has coefficients of size one.
    Points are `(P, S, d)`: `S` of them for each problem, with the spheres side by side in `d`.
    """

    sizes: tuple[int, ...]
    degree: int  # of f in all variables together
    shift: Tensor  # (P,)
    unit: Tensor  # (P,)
    workspace: int  # numbers held for each point during `gradient`
    _batched: tuple[str, ...]  # the attributes that lead with P; f is linear in the last

    @abstractmethod
    def gradient(self, point: Tensor) -> Tensor:
        """`∇f` over the degree in one sphere, `(P, S, d)`. At an eigenvector this is `f * point`."""

    @abstractmethod
    def hessian(self, point: Tensor) -> Tensor:
        """The Jacobian of `gradient`, `(P, S, d, d)`."""

    def settled(self, point: Tensor, longer: bool = True) -> Tensor:
        """`point` with its `longer` or its shorter vector at the exact minimum, if `f` is quadratic in that."""
        return point

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The function that solvers minimise, `(P, S, 1)`, and `gradient`, which is its gradient."""
        gradient = self.gradient(point)
        return (point * gradient).sum(-1, keepdim=True) / self.degree, gradient

    def eigenvalue(self, loss: Tensor) -> Tensor:
        """Values `(P, ...)` of the minimised function, as values of the original polynomial."""
        shape = (-1,) + (1,) * (loss.ndim - 1)
        return self.shift.view(shape) + self.unit.view(shape) * (loss * (self.degree / len(self.sizes)))

    def __neg__(self) -> Self:
        kernel = copy.copy(self)
        for name in ("shift", self._batched[-1]):
            setattr(kernel, name, -getattr(self, name))
        return kernel

    def select(self, problems: Tensor | slice) -> Self:
        kernel = copy.copy(self)
        for name in ("shift", "unit", *self._batched):
            setattr(kernel, name, getattr(self, name)[problems])
        return kernel

    def to(self, dtype: torch.dtype) -> Self:
        """The same kernel, evaluated in another precision."""
        kernel = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.is_floating_point() and name not in ("shift", "unit"):
                setattr(kernel, name, value.to(dtype))
        return kernel


class BiquadraticKernel(Kernel):
    """The kernel of a symmetrised biquadratic tensor `a`. Its methods put the `S` points on the last axis."""

    degree = 4

    @abstractmethod
    def along_x(self, x: Tensor, y: Tensor, y2: Tensor) -> Tensor:
        """`Σ a[:,j,k,l] y[j] x[k] y2[l]`, `(P, m, S)`."""

    @abstractmethod
    def along_y(self, y: Tensor, x: Tensor, x2: Tensor) -> Tensor:
        """`Σ a[i,:,k,l] x[i] x2[k] y[l]`, `(P, n, S)`."""

    @abstractmethod
    def blocks(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The derivatives of `along_x` by x and by y, and of `along_y` by y, each `(P, S, rows, columns)`."""

    @abstractmethod
    def ceiling(self) -> Tensor:
        """A number `(P,)` that no M-eigenvalue of `f` exceeds."""

    def gradient(self, point: Tensor) -> Tensor:
        x, y = point.mT.contiguous().split(self.sizes, 1)
        return torch.cat([self.along_x(x, y, y), self.along_y(y, x, x)], 1).mT.contiguous()

    def quadratic(self, x: Tensor, y: Tensor, side: int) -> Tensor:
        """`C(y)` for `side` 0 and `D(x)` for 1, `(P, S, size, size)`."""
        return self.blocks(x, y)[2 * side]

    def settled(self, point: Tensor, longer: bool = True) -> Tensor:
        side = int((self.sizes[0] < self.sizes[1]) == longer)
        vectors = list(point.split(self.sizes, -1))
        matrix = self.quadratic(vectors[0].mT.contiguous(), vectors[1].mT.contiguous(), side)
        _, axes = eigh(matrix.nan_to_num(0))
        lowest = axes[..., 0]
        vectors[side] = torch.where((lowest * vectors[side]).sum(-1, keepdim=True) < 0, -lowest, lowest)
        return torch.cat(vectors, -1)

    def hessian(self, point: Tensor) -> Tensor:
        xx, xy, yy = self.blocks(*point.mT.contiguous().split(self.sizes, 1))
        return torch.cat([torch.cat([xx, xy], -1), torch.cat([xy.mT, yy], -1)], -2)
