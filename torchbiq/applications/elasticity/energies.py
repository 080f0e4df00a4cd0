"""Strain energies."""

from collections.abc import Callable

import torch
from torch import Tensor

#: A strain energy: one deformation gradient `(d, d)` to a scalar, written in torch.
Energy = Callable[[Tensor], Tensor]


def st_venant_kirchhoff(lam: float, mu: float) -> Energy:
    """`W = λ/2 (tr E)² + μ tr E²`, with `E = (FᵀF - I)/2`."""

    def energy(F: Tensor) -> Tensor:
        strain = (F.mT @ F - torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)) / 2
        return lam / 2 * strain.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + mu * strain.square().sum((-2, -1))

    return energy
