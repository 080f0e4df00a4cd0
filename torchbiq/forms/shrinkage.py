"""How far to shrink a covariance toward a multiple of the identity (Ledoit and Wolf, 2004)."""

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq._memory import chunks
from torchbiq.forms.floating_point import divisor

_SPHERICAL = 1e-14  # of ‖S‖²: a squared distance that is only the rounding of a difference


def ledoit_wolf(centred: Tensor, frequencies: Tensor) -> Tensor:
    """The intensity `(...)` for centred samples `(..., T, m, n)` that were each seen `frequencies` times, `(..., T)`.

    It is the estimated variance of the sample covariance S over its squared distance from `(tr S / mn) I`, at most 1.
    """
    total = frequencies.sum(-1)
    probabilities = frequencies / total[..., None]
    rows = centred.flatten(-2)
    rows = rows / divisor(largest_entry(rows, 2))[..., None, None]  # fourth powers stay in range
    lengths = torch.einsum("...tp,...tp->...t", rows, rows)
    count, size = rows.shape[-2:]
    if size <= count:
        squared = (rows.mT @ (probabilities[..., None] * rows)).square().sum((-2, -1))
    else:  # ‖S‖² from the samples' inner products
        terms = []
        for part in chunks(count, 8 * probabilities.numel()):
            products = rows[..., part, :] @ rows.mT
            terms.append(probabilities[..., None, part] @ products.square() @ probabilities[..., None])
        squared = torch.stack(terms).sum(0)[..., 0, 0]
    distance = squared - (probabilities * lengths).sum(-1).square() / size
    variance = ((probabilities * lengths.square()).sum(-1) - squared) / total
    spherical = distance <= _SPHERICAL * squared  # every intensity then gives the same tensor
    return (variance / distance.masked_fill(spherical, 1)).clamp(0, 1).masked_fill(spherical, 0)
