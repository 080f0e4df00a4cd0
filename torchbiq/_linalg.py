"""Eigenproblems in batches that every device can take, and on the host where a GPU would take them one by one.

The limits come from reports in the trackers of torch and other projects. None was measured for this library.
"""

import torch
from torch import Tensor

from torchbiq import _closed_forms
from torchbiq._memory import chunk_bytes
from torchbiq._random import normal
from torchbiq._torch_compat import is_traced

#: CUDA's batched solver is reported to fail above about 32,000 matrices.
MOST_MATRICES = 2**14
#: It is also reported to take from 0.5 MB to this much for each, however small they are.
WORKSPACE_BYTES = 2**21
_FEW_MATRICES = 64  # their workspace is too small to plan for
#: Before 2.12, CUDA loops over symmetric matrices of more than 32 rows (pytorch/pytorch#175585).
LOOPS_OVER_LARGE_MATRICES = torch.__version__ < "2.12"
_MOST_BATCHED_ROWS = 32
_MOST_HOST_ROWS = 96  # up to here LAPACK takes under a millisecond, which is what one turn of such a loop costs


def _is_faster_on_host(matrices: Tensor) -> bool:
    if matrices.is_cpu or not LOOPS_OVER_LARGE_MATRICES:
        return False
    return matrices.shape[:-2].numel() > 1 and _MOST_BATCHED_ROWS < matrices.shape[-1] <= _MOST_HOST_ROWS


def _has_closed_form(matrices: Tensor) -> bool:
    """The formulas need no workspace. But they take a few hundred launches, and their derivatives fail at ties."""
    if matrices.is_cpu or matrices.shape[-1] not in (2, 3) or matrices.shape[:-2].numel() <= _FEW_MATRICES:
        return False
    return not (matrices.is_complex() or matrices.requires_grad or is_traced())


def _in_closed_form(matrices: Tensor) -> tuple[Tensor, Tensor]:
    size = matrices.shape[-1]
    lower = torch.stack([matrices[..., j, i] for i in range(size) for j in range(i, size)]).double()
    unit = lower.abs().amax(0).clamp_min(torch.finfo(torch.float64).tiny)
    eigenvalues, eigenvectors = _closed_forms.eigensystem((lower / unit).unbind())
    values, order = torch.stack(eigenvalues, -1).sort(-1)
    columns = torch.stack([torch.stack(list(vector), -1) for vector in eigenvectors], -1)
    vectors = columns.take_along_dim(order[..., None, :], -1)
    return (values * unit[..., None]).to(matrices.dtype), vectors.to(matrices.dtype)


def _most_at_once(matrices: Tensor) -> int:
    if matrices.is_cpu or matrices.shape[:-2].numel() <= _FEW_MATRICES:  # asking a GPU what is free takes time
        return MOST_MATRICES
    return max(1, min(MOST_MATRICES, chunk_bytes(matrices) // WORKSPACE_BYTES))


def eigvalsh(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`."""
    if _is_faster_on_host(matrices):
        return torch.linalg.eigvalsh(matrices.cpu()).to(matrices.device)
    if _has_closed_form(matrices):
        return _in_closed_form(matrices)[0]
    most = _most_at_once(matrices)
    if matrices.shape[:-2].numel() <= most:
        return torch.linalg.eigvalsh(matrices)
    pieces = matrices.flatten(0, -3).split(most)
    return torch.cat([torch.linalg.eigvalsh(piece) for piece in pieces]).view(matrices.shape[:-1])


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`."""
    if _is_faster_on_host(matrices):
        values, vectors = torch.linalg.eigh(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)
    if _has_closed_form(matrices):
        return _in_closed_form(matrices)
    most = _most_at_once(matrices)
    if matrices.shape[:-2].numel() <= most:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(most)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvals(matrices: Tensor) -> Tensor:
    """`torch.linalg.eigvals` of small matrices. CUDA takes a millisecond for each (pytorch/pytorch#183806)."""
    return torch.linalg.eigvals(matrices.cpu()).to(matrices.device)


def eig(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eig`, likewise."""
    values, vectors = torch.linalg.eig(matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)


def null_vector(rows: Tensor, source: torch.Generator) -> Tensor:
    """A random unit vector `(P, 1, d)` that is orthogonal to fewer than d `rows`, `(P, k, d)`."""
    span = torch.linalg.qr(rows.mT).Q
    vector = normal((1, 1, rows.shape[2]), source, span)
    for _ in range(2):  # the second projection removes the rounding of the first
        vector = normalize(vector - vector @ span @ span.mT)
    return vector


def normalize(vectors: Tensor) -> Tensor:
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)
