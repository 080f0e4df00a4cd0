"""Symmetric eigenproblems in batches that every device can take."""

import torch
from torch import Tensor

#: CUDA's batched solver is reported to fail above about 32,000 matrices.
MOST_MATRICES = 2**14


def _pieces(matrices: Tensor) -> tuple[Tensor, ...]:
    return matrices.flatten(0, -3).split(MOST_MATRICES) if matrices.shape[:-2].numel() > MOST_MATRICES else ()


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`."""
    if not (pieces := _pieces(matrices)):
        return torch.linalg.eigvalsh(matrices)
    return torch.cat([torch.linalg.eigvalsh(piece) for piece in pieces]).view(matrices.shape[:-1])


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`."""
    if not (pieces := _pieces(matrices)):
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, pieces), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)
