"""Where a path of deformations loses strong ellipticity.

1. A scan proves evenly spaced loads elliptic, up to the first that has a witness or no tangent.
2. The bracket before that load is subdivided again and again, by local search alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike
from torchbiq._checks import largest_entry, require_count
from torchbiq._torch_compat import LinAlgError
from torchbiq.applications.elasticity.energies import Energy
from torchbiq.applications.elasticity.tangents import Fault, Tangents, checked_gradients, refusal, tangents_of
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import as_form
from torchbiq.forms.floating_point import EPS

_RESOLUTION = 1e-9  # of the range
_SUBDIVISIONS = 32  # of the bracket in each round
_TOLERANCES = (1e-9, 3e-13)  # a stiff bulk makes the first wider than the margin; the second is near rounding
_ROUNDING = 8 * EPS  # of a tangent's largest entry
_NUDGES = (1e-7, 1e-2)  # of the spacing of the loads: how far one that falls on a kink is moved, in turn
_SWOLLEN = 1e3  # times the tangent at the start: rounding then grows to the margin, and a value of 0 means nothing
_CLEARLY = 8  # times a tangent's error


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


class _Event(NamedTuple):
    """The first load at which ellipticity is lost or the energy ends, and the last elliptic one before it."""

    load: float
    before: float | None
    witness: tuple[Tensor, Tensor] | None  # the normal and the polarisation; None where the energy ends


def _loads(start: float, stop: float, count: int) -> Tensor:
    return torch.linspace(start, stop, count, dtype=torch.float64, device="cpu")


def _count_leading(mask: Tensor) -> int:
    return int(mask.long().cumprod(0).sum())


def _is_witness(tangents: Tangents, x: Tensor, y: Tensor, first_scale: Tensor) -> Tensor:
    """Whether `f(x, y)` is negative, or 0 to a rounding that is still about that at the start of the path."""
    form = as_form(tangents.entries)
    is_swollen = form.scale > _SWOLLEN * first_scale
    threshold = torch.where(is_swollen, -_CLEARLY * tangents.error.clamp_min(_ROUNDING), _ROUNDING)
    return form(x, y) <= threshold * form.scale


def _unproved_first(sides: Tensor) -> Tensor:
    """The margins by which a kink's side is chosen. If that side is proved elliptic, all of them are."""
    cert = certify(sides, tol=_TOLERANCES[-1], until="verdict").or_interrupt()
    return m_eig(sides).value - (cert.verdict != Verdict.POSITIVE_DEFINITE) * largest_entry(sides, 4).max()


def _rows(tangents: Tangents, rows: Tensor | slice) -> Tangents:
    return Tangents(*(field[rows] for field in tangents))


@dataclass(frozen=True)
class _Path:
    energy: Energy
    gradient: Callable[[Tensor], ArrayLike]

    def states(self, loads: Tensor) -> Tensor:
        return torch.stack([checked_gradients(self.gradient(load), "path(load)") for load in loads]).double()

    def tangents(self, loads: Tensor) -> Tangents:
        return self._at(self.states(loads))

    @torch.no_grad()
    def _at(self, F: Tensor) -> Tangents:
        """One state that torch cannot compute fails a whole stack, so such a stack is halved until it is alone."""
        try:
            if F.isfinite().all():
                return tangents_of(self.energy, F, _unproved_first)
        except LinAlgError:
            pass
        if len(F) == 1:
            fault = torch.full((1,), Fault.UNDEFINED, device=F.device)
            is_one_sided = torch.zeros_like(fault, dtype=torch.bool)
            return Tangents(F.new_zeros(F.shape + F.shape[1:]), F.new_zeros(1), fault, is_one_sided)
        halves = [self._at(half) for half in F.chunk(2)]
        return Tangents(*(torch.cat(field) for field in zip(*halves, strict=True)))

    def refusal(self, fault: int, load: Tensor) -> ValueError:
        return refusal(fault, f" at load {float(load):.9g}", self.states(load[None])[0])

    def off_kinks(self, loads: Tensor) -> tuple[Tensor, Tangents]:
        """The loads, with those on a kink without sides moved a little along the range; and their tangents."""
        spacing = torch.full_like(loads, float(loads[1] - loads[0]))
        spacing[-1] *= -1
        moved = loads.clone()
        found = self.tangents(loads)
        for nudge in _NUDGES:
            rows = (found.fault == Fault.KINK).nonzero()[:, 0].cpu()
            if len(rows):
                moved[rows] = loads[rows] + nudge * spacing[rows]
                for field, new in zip(found, self.tangents(moved[rows]), strict=True):
                    field[rows] = new
        return torch.where(found.fault.cpu() == Fault.KINK, loads, moved), found


def _first_loss(tangents: Tangents, loads: Tensor, first_scale: Tensor) -> _Event | None:
    """The first load with a witness. Every load before it must be proved elliptic."""
    entries = tangents.entries
    proved = torch.zeros_like(tangents.fault, dtype=torch.bool)
    lost = torch.zeros_like(proved)
    x = entries.new_zeros(entries.shape[:2])
    y = entries.new_zeros(len(loads), entries.shape[2])
    for tol in _TOLERANCES:
        rows = (~proved & (lost.cumsum(0) == 0)).nonzero()[:, 0]
        if len(rows):
            cert = certify(entries[rows], tol=tol, until="verdict").or_interrupt()
            proved[rows] = cert.verdict == Verdict.POSITIVE_DEFINITE
            lost[rows] = ~proved[rows] & _is_witness(_rows(tangents, rows), cert.x, cert.y, first_scale)
            x[rows] = cert.x
            y[rows] = cert.y

    first = _count_leading(proved)
    if first == len(loads):
        return None
    if not lost[first]:
        place = int((rows == first).nonzero()[0])
        raise ValueError(
            f"At load {float(loads[first]):.9g} ellipticity is neither proved nor lost: the smallest M-eigenvalue is "
            f"in [{float(cert.lower[place]):.3g}, {float(cert.upper[place]):.3g}], beside entries of up to "
            f"{float(entries[first].abs().max()):.3g}. Lower the stiffest modulus, or scan other loads."
        )
    before = float(loads[first - 1]) if first else None
    return _Event(float(loads[first]), before, (y[first], x[first]))


def _narrow(path: _Path, event: _Event, before: float, first_scale: Tensor) -> _Event:
    """The first event among the loads between `before` and this one. Those with no tangent are passed over."""
    loads = _loads(before, event.load, _SUBDIVISIONS + 1)[1:-1]
    tangents = path.tangents(loads)
    defined = _count_leading(tangents.fault != Fault.UNDEFINED)
    is_detached = (tangents.fault[:defined] == Fault.DETACHED).cpu()
    if is_detached.any():
        raise path.refusal(Fault.DETACHED, loads[:defined][is_detached][0])
    if defined < len(loads):
        event = _Event(float(loads[defined]), before, None)
    rows = (tangents.fault[:defined] == Fault.NONE).nonzero()[:, 0]
    loads = loads[rows.cpu()]
    tangents = _rows(tangents, rows)

    pair = m_eig(tangents.entries)
    elliptic = _count_leading(~_is_witness(tangents, pair.x, pair.y, first_scale))
    if elliptic < len(loads):
        event = _Event(float(loads[elliptic]), before, (pair.y[elliptic], pair.x[elliptic]))
    if elliptic:
        return event._replace(before=float(loads[elliptic - 1]))
    return event


def ellipticity_limit(
    energy: Energy, path: Callable[[Tensor], ArrayLike], start: float, stop: float, steps: int = 64
) -> EllipticityLimit | None:
    """The load at which `energy` first loses strong ellipticity along `path`, to 1e-9 of the range.

    On a kink, ellipticity is lost if it is on either side. A load on a kink that has no sides is moved a little along
    the path.

    Args:
        energy: as for `tangent`.
        path: takes a scalar tensor, the load, to a deformation gradient `(d, d)`.
        start, stop: the range of loads, in either direction.
        steps: loads in the first scan, each certified. A loss that heals between two of them is missed.

    Returns:
        An `EllipticityLimit` with the `load`, and the `normal` and `polarisation` of the wave that fails. None if every
        scanned load is proved strongly elliptic.

    Raises:
        ValueError: if, before the first loss, the energy ends, the path runs along a kink without sides, a factor is
            detached, or a load can be neither proved nor refuted.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> energy = elasticity.st_venant_kirchhoff(lam=1.0, mu=1.0)
        >>> limit = elasticity.ellipticity_limit(energy, lambda stretch: stretch * torch.eye(3), 1.0, 0.5)
        >>> round(limit.load**2, 4)  # (3λ + 2μ) / (3λ + 4μ)
        0.7143
    """
    states = _Path(energy, path)
    loads, tangents = states.off_kinks(_loads(start, stop, require_count(steps, "steps", least=2)))
    first_scale = largest_entry(tangents.entries[0], 4)
    usable = _count_leading(tangents.fault == Fault.NONE)
    event = _first_loss(_rows(tangents, slice(usable)), loads[:usable], first_scale)
    if event is None:
        if usable == len(loads):
            return None
        load = float(loads[usable])
        if tangents.fault[usable] != Fault.UNDEFINED:
            raise states.refusal(int(tangents.fault[usable]), loads[usable])
        event = _Event(load, float(loads[usable - 1]) if usable else None, None)

    while event.before is not None and abs(event.load - event.before) > _RESOLUTION * abs(stop - start):
        narrower = _narrow(states, event, event.before, first_scale)
        is_stuck = narrower[:2] == event[:2]  # between neighbouring floats, or on a kink
        event = narrower
        if is_stuck:
            break

    if event.witness is not None:
        return EllipticityLimit(event.load, event.before, *event.witness)
    if event.before is None:
        raise ValueError(f"The energy is not finite at the start, load {event.load:.9g}. Check that det F > 0 there.")
    raise ValueError(
        f"The energy ends at load {event.load:.9g}, where it or F is no longer finite. No loss of ellipticity was "
        "found before that; stop the range short of it."
    )
