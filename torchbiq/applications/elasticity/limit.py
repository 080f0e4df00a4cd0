"""Where a path of deformations loses strong ellipticity."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, real_tensor, require_count
from torchbiq.applications.elasticity.energies import Energy
from torchbiq.applications.elasticity.tangents import tangent
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.biquadratic import m_eig


@dataclass(frozen=True)
class EllipticityLimit:
    """Where ellipticity is first lost along a path.

    Attributes:
        load: the first load found at which the smallest M-eigenvalue is not positive.
        last_elliptic: the load just before it; None if ellipticity is lost at the start.
        normal, polarisation: of the band that can form there, `(d,)`.
    """

    load: float
    last_elliptic: float | None
    normal: Tensor
    polarisation: Tensor


def ellipticity_limit(
    energy: Energy, path: Callable[[Tensor], ArrayLike], start: float, stop: float, steps: int = 64
) -> EllipticityLimit | None:
    """The load at which `energy` first loses strong ellipticity along `path`, to 1e-9 of the range.

    Args:
        path: takes a scalar tensor, the load, to a deformation gradient `(d, d)`.
        start, stop: the range of loads, in either direction.
        steps: loads in the first scan, each certified. A loss that heals between two of them is missed.

    Returns:
        None if every scanned load is proved strongly elliptic.
    """
    loads = torch.linspace(start, stop, require_count(steps, "steps", least=2), dtype=torch.float64, device="cpu")

    def tangents(at: Tensor) -> Tensor:
        return tangent(energy, torch.stack([real_tensor(path(load), "path(load)") for load in at])).detach()

    cert = certify(tangents(loads), tol=1e-9, until="verdict")
    lost = (cert.verdict != Verdict.POSITIVE_DEFINITE).nonzero()[:, 0]
    if len(lost) == 0:
        return None
    first = int(lost[0])
    found = EllipticityLimit(
        float(loads[first]), float(loads[first - 1]) if first else None, cert.y[first], cert.x[first]
    )
    while found.last_elliptic is not None and abs(found.load - found.last_elliptic) > 1e-9 * abs(stop - start):
        loads = torch.linspace(found.last_elliptic, found.load, 33, dtype=torch.float64, device="cpu")
        pair = m_eig(tangents(loads[1:]))
        first = int((pair.value > 0).long().cumprod(0).sum().clamp(max=31))
        narrower = EllipticityLimit(float(loads[first + 1]), float(loads[first]), pair.y[first], pair.x[first])
        if (narrower.load, narrower.last_elliptic) == (found.load, found.last_elliptic):
            break  # neighbouring floats
        found = narrower
    return found
