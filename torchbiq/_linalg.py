"""Symmetric eigenproblems in batches that every device can take."""

import torch
from torch import Tensor

#: CUDA's batched solver is reported to fail above about 32,000 matrices.
MOST_MATRICES = 2**14


def _is_too_many(matrices: Tensor) -> bool:
    return matrices.shape[:-2].numel() > MOST_MATRICES


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`."""
    if not _is_too_many(matrices):
        return torch.linalg.eigvalsh(matrices)
    pieces = matrices.flatten(0, -3).split(MOST_MATRICES)
    return torch.cat([torch.linalg.eigvalsh(piece) for piece in pieces]).view(matrices.shape[:-1])


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`."""
    if not _is_too_many(matrices):
        return torch.linalg.eigh(matrices)
    pieces = matrices.flatten(0, -3).split(MOST_MATRICES)
    values, vectors = zip(*map(torch.linalg.eigh, pieces), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)
