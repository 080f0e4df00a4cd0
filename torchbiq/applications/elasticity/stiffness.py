"""What a stiffness says of uniform strains."""

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, real_tensor, require_finite
from torchbiq.certificate import Verdict
from torchbiq.forms import to_voigt


def born_stability(A: ArrayLike) -> tuple[Tensor, Tensor]:
    """The smallest eigenvalue of the stiffness on strains, `(...)`, and a `Verdict` on its sign.

    Positive definiteness, Born's criterion, implies strong ellipticity; the reverse does not hold.
    """
    mandel = to_voigt(real_tensor(A, "A").double(), "mandel")
    lowest = torch.linalg.eigvalsh(mandel / 2 + mandel.mT / 2)[..., 0]
    margin = 256 * torch.finfo(torch.float64).eps * require_finite(mandel, 2, "A")
    verdict = torch.where(lowest > margin, int(Verdict.POSITIVE_DEFINITE), int(Verdict.BORDERLINE))
    return lowest, verdict.masked_fill(lowest < -margin, Verdict.NOT_PSD)
