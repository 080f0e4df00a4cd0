"""Starting points in the axes of an `Objective`: some read off the data, and as many random ones as are wanted."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq._random import normal
from torchbiq.eigen.factored.objective import Objective, partial_trace
from torchbiq.eigen.factored.sweeps import normalize

TRACE_STARTS = 3
_NEIGHBOUR_DISTANCE = 1.2  # about 50°: nearer starts fall back into their parent, and farther ones forget it
_COMPONENTS = 4  # flat principal components; a further one costs a pass over the factors next to nothing
_SUBSPACE_STEPS = 3  # enough to show a component that stands out, and one that does not is a poor start anyway


class Components(NamedTuple):
    """Estimates of the leading principal components of the negative factors, taken as vectors of length mn."""

    variances: Tensor  # (P, K), the greatest first
    point: Tensor  # (P, K, m + n): the rank-one matrix that is nearest to each
    alignment: Tensor  # (P, K): the squared cosine between the two


def _unit_pair(objective: Objective, point: Tensor) -> Tensor:
    return torch.cat([normalize(vector) for vector in point.split(objective.sizes, -1)], -1)


def random_starts(objective: Objective, count: int, source: torch.Generator) -> Tensor:
    """`(P, count, m + n)`, of which some lean towards the axes in which the positive sum is small.

    Every problem gets the same draws, so its answer cannot depend on its place in a batch.
    """
    draws = normal((1, count, sum(objective.sizes)), source, objective.factors)
    point = objective.to_working(draws.expand(len(objective.factors), -1, -1))
    if not objective.has_positive:
        return _unit_pair(objective, point)
    # No one scaling finds every deep basin, so the starts take turns: plain, whitened, and twice whitened.
    exponents = (torch.arange(count, device=point.device) % 3 / -2).to(point.dtype)
    return _unit_pair(objective, point * objective.variances ** exponents[:, None])


def neighbours(objective: Objective, parents: Tensor, source: torch.Generator) -> Tensor:
    """A random point near each of `(P, S, m + n)`, in the variables that whiten the positive sum."""
    roots = objective.variances.sqrt()
    draws = normal((1, *parents.shape[1:]), source, parents)
    step = objective.to_working(draws.expand_as(parents))
    moved = _unit_pair(objective, parents * roots) + _NEIGHBOUR_DISTANCE * _unit_pair(objective, step)
    return _unit_pair(objective, moved / roots)


def with_trace_vectors(objective: Objective, point: Tensor) -> Tensor:
    """`point`, whose first few shorter vectors are overwritten by those that are best on average over the longer."""
    side = objective.short_side
    size = objective.sizes[side]
    count = min(TRACE_STARTS, size)
    variances = objective.variances.split(objective.sizes, -1)[side]

    if not objective.has_negative and objective.bases[side] is not None:
        matrix = torch.diag_embed(variances[:, 0])
    else:
        matrix = -partial_trace(objective.negative, side)
    if objective.shifts is not None:
        matrix.diagonal(dim1=1, dim2=2).sub_(objective.shifts[:, 1:] * objective.sizes[1 - side])
        whitening = variances.rsqrt()
        short = normalize(_lowest_vectors(whitening.mT * matrix * whitening, count) * whitening)
    else:
        if objective.has_positive and objective.has_negative:
            matrix += partial_trace(objective.positive, side)
        short = _lowest_vectors(matrix, count)

    point.split(objective.sizes, -1)[side][:, :count] = short
    return point


def _lowest_vectors(matrices: Tensor, count: int) -> Tensor:
    return eigh(matrices)[1][..., :count].mT


def principal_components(objective: Objective, source: torch.Generator) -> Components:
    """By subspace iteration. They show a strong pattern that both partial traces average away."""
    rows = objective.negative.flatten(2)
    seeds = random_starts(objective, min(_COMPONENTS, *rows.shape[1:]), source)
    x, y = seeds.split(objective.sizes, -1)
    block = (x[..., :, None] * y[..., None, :]).flatten(2)
    for _ in range(_SUBSPACE_STEPS):
        scores = torch.linalg.qr(torch.bmm(block, rows.mT).mT).Q
        block = torch.bmm(scores.mT, rows)
    variances, mixing = eigh(torch.bmm(block, block.mT))
    matrices = normalize(torch.bmm(mixing.flip(2).mT, block)).unflatten(2, objective.sizes)

    x = x[:, :, None]
    for _ in range(2 * _SUBSPACE_STEPS):  # the power method, for the top singular vectors
        y = normalize(x @ matrices)
        image = y @ matrices.mT
        x = normalize(image)
    point = torch.cat([x, y], -1)[:, :, 0]
    point = torch.where(point.sum(-1, keepdim=True).isfinite(), point, seeds)  # a component of 0 has no vectors
    return Components(variances.flip(1), point, image.square().sum((2, 3)).nan_to_num(0))
