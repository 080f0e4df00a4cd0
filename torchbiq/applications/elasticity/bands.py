"""Shear bands: where the acoustic tensor first becomes singular (Rudnicki and Rice, 1975).

In space, det Q(n) is a sextic, and `sextic.py` scans it for its lowest point. Where that is too near 0 to trust, the
normal of the smallest M-eigenvalue gets a second look, and so does a whitened scan if the tangent is badly scaled; see
`valleys.py`. In the plane det Q is a quartic, whose minimum is a Z-eigenvalue. Last, the implicit function theorem
gives the vectors their derivatives.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbiq._checks import locate
from torchbiq._choices import BackendName
from torchbiq._display import Result
from torchbiq._memory import chunk_bytes, chunks
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import require_untraced
from torchbiq.applications.elasticity import sextic, valleys
from torchbiq.applications.elasticity.cofactors import determinant, laplace_determinant, lowest_mode
from torchbiq.applications.elasticity.waves import along
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.backends import native_backend, placement
from torchbiq.eigen.backends.base import Job
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.eigen.options import Arguments, SearchOptions
from torchbiq.eigen.symmetric import z_eig
from torchbiq.forms import FormLike, as_form
from torchbiq.forms.floating_point import divisor
from torchbiq.geometry import canonical_sign, norm
from torchbiq.native import kernels
from torchbiq.native.cuda.programs import Task

_SEXTIC = Job(Task.FROM_STARTS, sizes=(3,), degree=6)
_SCAN_LAUNCHES = 900  # on torch, whatever the batch
_SCAN_SECONDS = 4e-6  # of one tangent on one core

_WELL_POSED = 1e-4  # a determinant of at least this size, beside entries of size 1, is safe to expand by a row

# Fractions of how far det Q spreads over the sphere.
_SHALLOW = 0.03  # the scan can overlook a dip in a valley's floor, and the deepest such on fibre materials was 0.01
_UNRESOLVED = 1e-8  # the sextic's coefficients leave a value below this few digits
_TIE = 1e-12  # a smaller gain is rounding, and does not replace a converged point

_DEEPER = 1e-9  # a minimum that is not lower by this fraction of its value is a symmetric twin
_STIFF = 1e-3  # a smallest M-eigenvalue below this, beside entries of size 1
_FLAT = 1e-9  # a relative curvature below this is a symmetry of the material, along which a vector has no derivative
_CLEARLY_NONZERO = 1e-30  # beside entries of size 1; a smaller determinant may as well underflow to 0

# The bytes that work takes, and the most that suit a CPU's caches.
_BYTES_A_TANGENT = 4096
_CHUNK_BYTES = 2**25
_BYTES_A_NODE = 96  # Q and three temporaries
_SCAN_BYTES = 2**21


@dataclass(frozen=True, repr=False)
class Localization(Result):
    """The least determinant of the acoustic tensor Q(n). A band can form once it is not positive.

    Attributes:
        value: `det Q(normal)`, `(...)`, in the d-th power of the tensor's unit.
        normal: of the band, `(..., d)`.
        polarisation: the unit right eigenvector of Q's lowest real eigenvalue, `(..., d)`. Where `value` is 0 it is the
            jump in velocity across the band. It is NaN if a plane Q has no real eigenvalue.
        converged: whether the local search ended at a stationary point, `(...)`.
    """

    value: Tensor
    normal: Tensor
    polarisation: Tensor
    converged: Tensor


class _Tangents(NamedTuple):
    """`(P, d, d, d, d)` as they were given, and their largest entries in float64."""

    entries: Tensor
    scale: Tensor

    def of_size_one(self, rows: Tensor | slice) -> Tensor:
        return self.entries[rows].double() / self.scale[rows, None, None, None, None]

    def chunks(self, count: int) -> Iterator[slice]:
        return chunks(count, _BYTES_A_TANGENT, chunk_bytes(self.entries, _CHUNK_BYTES))


def _scan(entries: Tensor, request: SearchOptions) -> sextic.Scan:
    if native_backend(request, entries.device, _SEXTIC):
        return sextic.Scan(*kernels.lowest_determinant(entries, sextic.tables(entries.device), sextic.SLACK))
    nodes = sextic.tables(entries.device).nodes
    products = (nodes[:, None] * nodes).flatten(0, 1).T
    pieces = []
    for part in chunks(len(entries), _BYTES_A_NODE * len(products), chunk_bytes(entries, _SCAN_BYTES)):
        Q = products @ entries[part].permute(1, 3, 2, 4, 0).reshape(3, 3, 9, -1)
        values = laplace_determinant(Q)
        cancelled = (values.abs().amax(0) < _WELL_POSED).nonzero()[:, 0]
        if len(cancelled):
            values[:, cancelled] = determinant(Q[..., cancelled])
        pieces.append(values)
    return sextic.lowest_point(torch.cat(pieces, 1))


def _determinant_at(entries: Tensor, normal: Tensor) -> Tensor:
    return determinant(along(entries, normal).permute(1, 2, 0).contiguous())


def _weakest_normal(entries: Tensor, request: SearchOptions) -> Tensor:
    """That of the smallest M-eigenvalue. Stiff fibres can hide a negative one from a search, but not from a proof."""
    pair = m_eig(entries, backend=request.backend)
    rows = ((pair.value > 0) & (pair.value < _STIFF)).nonzero()[:, 0]
    if len(rows):
        cert = certify(entries[rows], until="verdict", backend=request.backend).or_interrupt()
        is_lost = cert.verdict == Verdict.NOT_PSD
        pair.y[rows[is_lost]] = cert.y[is_lost]
    return pair.y


def _second_look(entries: Tensor, scan: sextic.Scan, request: SearchOptions) -> tuple[Tensor, Tensor]:
    """The best of the scan's normal, `m_eig`'s and a whitened scan's; and whether each converged."""
    weakest = _weakest_normal(entries, request)
    gain = _determinant_at(entries, scan.point) - _determinant_at(entries, weakest)
    is_unresolved = (scan.value.abs() < _UNRESOLVED * scan.spread) | ~scan.converged
    is_better = gain > torch.where(is_unresolved, 0, _TIE * scan.spread)
    normal = torch.where(is_better[:, None], weakest, scan.point)
    converged = scan.converged.clone()
    rows = (is_better | is_unresolved).nonzero()[:, 0]
    if len(rows):
        polished = valleys.polish(entries[rows], normal[rows])
        normal[rows] = polished.point.T
        converged[rows] = polished.converged

    rows, whitening = valleys.whitening_of(entries)
    if len(rows):
        found = valleys.search_whitened(entries[rows], whitening)
        so_far = _determinant_at(entries[rows], normal[rows])
        is_deeper = found.value < so_far - _DEEPER * so_far.abs()
        normal[rows[is_deeper]] = found.point.T[is_deeper]
        converged[rows[is_deeper]] = found.converged[is_deeper]
    return normal, converged


def _search_in_space(tangents: _Tangents, request: SearchOptions) -> tuple[Tensor, Tensor]:
    scans = [_scan(tangents.of_size_one(part), request) for part in tangents.chunks(len(tangents.scale))]
    scan = sextic.Scan(*(torch.cat(field) for field in zip(*scans, strict=True)))
    is_shallow = scan.value.abs() < _SHALLOW * scan.spread
    doubtful = (is_shallow | ~scan.converged).nonzero()[:, 0]
    if len(doubtful) == 0:
        return scan.point, scan.converged
    for part in tangents.chunks(len(doubtful)):
        rows = doubtful[part]
        some = sextic.Scan(*(field[rows] for field in scan))
        scan.point[rows], scan.converged[rows] = _second_look(tangents.of_size_one(rows), some, request)
    return scan.point, scan.converged


def _search_in_plane(tangents: _Tangents, request: SearchOptions) -> tuple[Tensor, Tensor]:
    Q = tangents.of_size_one(slice(None)).permute(1, 3, 0, 2, 4)
    left = Q[..., None, None]
    right = Q[:, :, :, None, None]
    quartic = left[0, 0] * right[1, 1] - left[0, 1] * right[1, 0]
    symmetric = sum(quartic.permute(0, *axes) for axes in itertools.permutations(range(1, 5)))
    pair = z_eig(symmetric, order=4, backend=request.backend)
    return pair.x, pair.converged


@torch.no_grad()
def _search(tangents: _Tangents, request: SearchOptions) -> tuple[Tensor, Tensor]:
    """The normals `(P, d)`, and whether each converged."""
    count, size = tangents.entries.shape[:2]
    if size == 1 or count == 0:
        return tangents.scale.new_ones(count, size), tangents.scale.new_ones(count, dtype=torch.bool)
    if size == 2:
        return _search_in_plane(tangents, request)
    device = tangents.entries.device
    work = placement.Work(count, _SCAN_LAUNCHES, _SCAN_SECONDS, bytes_each=tangents.entries[0].nbytes)
    place = placement.place(request, device, _SEXTIC, work)
    normal, converged = _search_in_space(_Tangents(*(field.to(place) for field in tangents)), request)
    return normal.to(device), converged.to(device)


def _newton_corrected(point: Tensor, residual: Tensor, jacobian: Tensor) -> Tensor:
    """`point` unchanged, with the derivative of the root of `residual`. Flat directions get none."""
    inverse = torch.linalg.pinv(jacobian.detach().nan_to_num(), rtol=_FLAT)
    change = residual - residual.detach()  # 0, with the residual's derivative
    step = inverse @ change[..., None]
    return point - step[..., : point.shape[-1], 0]


def _differentiable_normal(entries: Tensor, normal: Tensor) -> Tensor:
    """As a root of the slope of det Q on the sphere."""
    at = normal.clone().requires_grad_()
    value = determinant(along(entries, at / norm(at)).permute(1, 2, 0))
    (slope,) = torch.autograd.grad(value.sum(), at, create_graph=True)
    rows = [torch.autograd.grad(part.sum(), at, retain_graph=True)[0] for part in slope.T]
    curvature = torch.stack(rows, 1)
    is_isotropic = curvature.abs().amax((1, 2)) <= _FLAT * value.detach().abs()
    moving = _newton_corrected(normal, slope, curvature.masked_fill(is_isotropic[:, None, None], 0))
    return moving / norm(moving)


def _differentiable_polarisation(Q: Tensor, polarisation: Tensor) -> Tensor:
    """As a root of `(Q - λI) g = 0` and `|g| = 1`, in the unknowns g and λ."""
    g = polarisation.nan_to_num()[:, :, None]
    eye = torch.eye(Q.shape[-1], dtype=Q.dtype, device=Q.device)
    shifted = Q - (g.mT @ Q @ g).detach() * eye
    eigen_rows = torch.cat([shifted, -g], 2)
    length_row = pad(g.mT, (0, 1))
    residual = pad((shifted @ g)[..., 0], (0, 1))
    return _newton_corrected(polarisation, residual, torch.cat([eigen_rows, length_row], 1))


def _band(entries: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The determinant, the normal and the polarisation, for float64 tensors with entries of size 1."""
    with torch.no_grad():
        normal = canonical_sign(normal)
        Q = along(entries, normal)
        polarisation = lowest_mode(Q)
        polarisation = canonical_sign(polarisation / norm(polarisation))
    if entries.requires_grad:
        normal = _differentiable_normal(entries, normal)
        polarisation = _differentiable_polarisation(along(entries, normal), polarisation)
        Q = along(entries, normal)
    return determinant(Q.permute(1, 2, 0).contiguous()), normal, polarisation


@full_precision_eager
def localization(A: FormLike, *, backend: BackendName = "auto") -> Localization:
    """The minimum of `det Q(n)` over unit normals, by local search. At 0 a shear band can form.

    Without major symmetry the smallest M-eigenvalue reaches 0 earlier than this.

    Args:
        A: tangents, `(..., d, d, d, d)` with d up to 3.
        backend: as for `m_eig`.

    Returns:
        A `Localization`: the `value`, `(...)`, which is differentiable twice, and the band's `normal` and
        `polarisation`, `(..., d)`, which are differentiable once.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> round(elasticity.localization(tb.gallery.isotropic(lam=1.5, mu=1.0)).value.item(), 6)  # μ² (λ + 2μ)
        3.5
    """
    form = as_form(A)._measured()
    request = Arguments(backend=backend).checked()
    require_untraced(form.tensors, "localization")
    if form.m != form.n or form.n > 3:
        raise ValueError(f"A must have shape (..., d, d, d, d) with d up to 3, not {tuple(form.shape)}.")
    scale = divisor(form.scale).double().reshape(-1)
    tangents = _Tangents(form.to_dense().reshape(-1, *form.shape[-4:]), scale)
    normal, converged = _search(tangents, request)
    parts = [_band(tangents.of_size_one(part), normal[part]) for part in tangents.chunks(len(scale))]
    unscaled, normal, polarisation = (torch.cat(field) for field in zip(*parts, strict=True))
    value = (unscaled * scale**form.n).to(form.dtype).view(form.batch_shape)
    is_nonzero = (unscaled.abs() > _CLEARLY_NONZERO).view(form.batch_shape)
    lost = ~value.isfinite() | ((value == 0) & is_nonzero)
    if lost.any():
        raise ValueError(f"The determinant is beyond the range of {form.dtype}{locate(lost)}. Use another unit.")
    vector_shape = (*form.batch_shape, form.n)
    return Localization(
        value=value,
        normal=normal.to(form.dtype).view(vector_shape),
        polarisation=polarisation.to(form.dtype).view(vector_shape),
        converged=converged.view(form.batch_shape),
    )
