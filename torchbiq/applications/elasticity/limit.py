"""Where a path of deformations loses strong ellipticity."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, require_count
from torchbiq.applications.elasticity.energies import Energy
from torchbiq.applications.elasticity.tangents import checked_gradients, tangents_of
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import as_form
from torchbiq.forms.exact import EPS


@dataclass(frozen=True)
class EllipticityLimit:
    """Where ellipticity is first lost along a path.

    Attributes:
        load: the first load found at which the smallest M-eigenvalue is negative, or 0 to rounding.
        last_elliptic: the load just before it; None if ellipticity is lost at the start.
        normal, polarisation: of the band that can form there, `(d,)`.
    """

    load: float
    last_elliptic: float | None
    normal: Tensor
    polarisation: Tensor


def _is_witness(tangents: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Whether `f(x, y)` is negative, or 0 to the rounding of the tangent's entries."""
    form = as_form(tangents)
    return form(x, y) <= 8 * EPS * form.scale


def _first_loss(tangents: Tensor, loads: Tensor) -> EllipticityLimit | None:
    """The first load with a witness. Every load before it must be proved elliptic."""
    proved, lost = (torch.zeros(len(loads), dtype=torch.bool, device=tangents.device) for _ in range(2))
    x, y = tangents.new_zeros(tangents.shape[:2]), tangents.new_zeros(len(loads), tangents.shape[2])
    for tol in (1e-9, 3e-13):  # a stiff bulk makes the first wider than the margin; the second is near rounding
        rows = (~proved & (lost.cumsum(0) == 0)).nonzero()[:, 0]
        if len(rows):
            cert = certify(tangents[rows], tol=tol, until="verdict").or_interrupt()
            proved[rows], x[rows], y[rows] = cert.verdict == Verdict.POSITIVE_DEFINITE, cert.x, cert.y
            lost[rows] = ~proved[rows] & _is_witness(tangents[rows], cert.x, cert.y)
    if proved.all():
        return None
    first = int((~proved).nonzero()[0])
    if not lost[first]:
        place = int((rows == first).nonzero()[0])
        raise ValueError(
            f"At load {float(loads[first]):.9g} ellipticity is neither proved nor lost: the smallest M-eigenvalue is "
            f"in [{float(cert.lower[place]):.3g}, {float(cert.upper[place]):.3g}], beside entries of up to "
            f"{float(tangents[first].abs().max()):.3g}. Lower the stiffest modulus, or scan other loads."
        )
    return EllipticityLimit(float(loads[first]), float(loads[first - 1]) if first else None, y[first], x[first])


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

    Raises:
        ValueError: if a load before the first loss can be neither proved nor refuted.
    """
    loads = torch.linspace(start, stop, require_count(steps, "steps", least=2), dtype=torch.float64, device="cpu")

    def tangents(at: Tensor) -> Tensor:
        gradients = torch.stack([checked_gradients(path(load), "path(load)") for load in at])
        with torch.no_grad():
            return tangents_of(energy, gradients, in_float64=True)

    found = _first_loss(tangents(loads), loads)
    while (
        found and found.last_elliptic is not None and abs(found.load - found.last_elliptic) > 1e-9 * abs(stop - start)
    ):
        loads = torch.linspace(found.last_elliptic, found.load, 33, dtype=torch.float64, device="cpu")
        between = tangents(loads[1:-1])
        pair = m_eig(between)
        first = int((~_is_witness(between, pair.x, pair.y)).long().cumprod(0).sum())
        witness = (pair.y[first], pair.x[first]) if first < len(between) else (found.normal, found.polarisation)
        narrower = EllipticityLimit(float(loads[first + 1]), float(loads[first]), *witness)
        if (narrower.load, narrower.last_elliptic) == (found.load, found.last_elliptic):
            break  # neighbouring floats
        found = narrower
    return found
