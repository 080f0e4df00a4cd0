"""Shear bands: where the acoustic tensor first becomes singular (Rudnicki and Rice, 1975)."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq._choices import BackendName
from torchbiq._display import Result
from torchbiq._memory import chunk_bytes, chunks
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import require_untraced
from torchbiq.applications.elasticity import sextic, valleys
from torchbiq.applications.elasticity.waves import along, real_eigenvalues
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.backends import NATIVE, choose_backend
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.eigen.options import Arguments, SearchOptions
from torchbiq.eigen.symmetric import z_eig
from torchbiq.forms import FormLike, as_form
from torchbiq.forms.floating_point import divisor
from torchbiq.geometry import canonical_sign, norm
from torchbiq.native import kernels

_WELL_POSED = 1e-4  # a determinant or a minor of at least this size, beside entries of size 1, is safe to write out

# Fractions of how far det Q spreads over the sphere.
_SHALLOW = 0.03  # the scan can overlook a dip in a valley's floor, and the deepest such on fibre materials was 0.01
_UNRESOLVED = 1e-8  # the sextic's coefficients leave a value below this few digits
_TIE = 1e-12

_STIFF = 1e-3  # a smallest M-eigenvalue below this, beside entries of size 1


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
        return chunks(count, 4096, chunk_bytes(self.entries, 2**25))


def _minor(Q: Tensor, i: int, k: int) -> Tensor:
    a, b = ((i + 1) % 3, (i + 2) % 3)
    c, d = ((k + 1) % 3, (k + 2) % 3)
    return torch.addcmul(Q[a, c] * Q[b, d], Q[a, d], Q[b, c], value=-1)


def _cofactors(Q: Tensor) -> Tensor:
    """Of matrices `(3, 3, ...)`."""
    return torch.stack([_minor(Q, i, k) for i in range(3) for k in range(3)]).view(Q.shape)


def _determinant(Q: Tensor) -> Tensor:
    """Of matrices `(d, d, ...)`. By `cof cof Q = Q det Q`, which loses a large bulk modulus once and not twice."""
    if len(Q) == 1:
        return Q[0, 0]
    if len(Q) == 2:
        return Q[0, 0] * Q[1, 1] - Q[0, 1] * Q[1, 0]
    return (_cofactors(_cofactors(Q)) * Q).sum((0, 1)) / divisor(Q.square().sum((0, 1)))


def _scan(entries: Tensor, request: SearchOptions) -> sextic.Scan:
    if choose_backend(request, entries.device, (3,), 6) is NATIVE:
        return sextic.Scan(*kernels.lowest_determinant(entries, sextic.tables(entries.device), sextic.SLACK))
    nodes = sextic.tables(entries.device).nodes
    products = (nodes[:, None] * nodes).flatten(0, 1).T
    pieces = []
    for part in chunks(len(entries), 96 * len(products), chunk_bytes(entries, 2**21)):
        Q = products @ entries[part].permute(1, 3, 2, 4, 0).reshape(3, 3, 9, -1)
        values = Q[0, 0] * _minor(Q, 0, 0) + Q[0, 1] * _minor(Q, 0, 1) + Q[0, 2] * _minor(Q, 0, 2)
        cancelled = (values.abs().amax(0) < _WELL_POSED).nonzero()[:, 0]
        if len(cancelled):
            values[:, cancelled] = _determinant(Q[..., cancelled])
        pieces.append(values)
    return sextic.lowest_point(torch.cat(pieces, 1))


def _determinant_at(entries: Tensor, normal: Tensor) -> Tensor:
    return _determinant(along(entries, normal).permute(1, 2, 0).contiguous())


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
    """The better of the scan's normals and `m_eig`'s, polished where that is needed; and whether each converged."""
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
    return normal, converged


def _search_in_space(tangents: _Tangents, request: SearchOptions) -> tuple[Tensor, Tensor]:
    scans = [_scan(tangents.of_size_one(part), request) for part in tangents.chunks(len(tangents.scale))]
    scan = sextic.Scan(*(torch.cat(field) for field in zip(*scans, strict=True)))
    doubtful = ((scan.value.abs() < _SHALLOW * scan.spread) | ~scan.converged).nonzero()[:, 0]
    for part in tangents.chunks(len(doubtful)) if len(doubtful) else ():
        rows = doubtful[part]
        some = sextic.Scan(*(field[rows] for field in scan))
        scan.point[rows], scan.converged[rows] = _second_look(tangents.of_size_one(rows), some, request)
    return scan.point, scan.converged


@torch.no_grad()
def _search(tangents: _Tangents, request: SearchOptions) -> tuple[Tensor, Tensor]:
    """The normals `(P, d)`, and whether each converged."""
    count, size = tangents.entries.shape[:2]
    if size == 1 or count == 0:
        return tangents.scale.new_ones(count, size), tangents.scale.new_ones(count, dtype=torch.bool)
    if size == 3:
        return _search_in_space(tangents, request)
    entries = tangents.of_size_one(slice(None))
    Q = entries.permute(1, 3, 0, 2, 4)
    left = Q[..., None, None]
    right = Q[:, :, :, None, None]
    quartic = left[0, 0] * right[1, 1] - left[0, 1] * right[1, 0]
    pair = z_eig(
        sum(quartic.permute(0, *axes) for axes in itertools.permutations(range(1, 5))), order=4, backend=request.backend
    )
    return pair.x, pair.converged


def _general_mode(Q: Tensor) -> Tensor:
    values, vectors = torch.linalg.eig(Q)
    lowest, which = real_eigenvalues(values, Q.dtype).nan_to_num(math.inf).min(-1)
    vector = vectors.gather(-1, which[:, None, None].expand(-1, Q.shape[-1], 1))[..., 0].real
    return vector.masked_fill(lowest.isinf()[:, None], math.nan)


def _mode(Q: Tensor) -> Tensor:
    """The eigenvector of the lowest real eigenvalue of `(P, d, d)`: in closed form where the eigenvalues lie apart."""
    if Q.shape[-1] < 3:
        return _general_mode(Q)
    eye = torch.eye(3, dtype=Q.dtype, device=Q.device)[..., None]
    M = Q.permute(1, 2, 0).contiguous()
    M = M - eye * (M[0, 0] + M[1, 1] + M[2, 2]) / 3
    radius = ((M * M.transpose(0, 1)).sum((0, 1)) / 6).sqrt()
    determinant = sum(M[0, k] * _minor(M, 0, k) for k in range(3))
    angle = (determinant / (2 * radius**3)).acos() / 3  # the cubic's trigonometric solution
    rows = _cofactors(M - eye * 2 * radius * (angle + 2 * math.pi / 3).cos())  # each is a null vector
    sizes = rows.square().sum(1)
    first = torch.where(sizes[0] >= sizes[1], rows[0], rows[1])
    vector = torch.where(sizes[2] > sizes[:2].amax(0), rows[2], first).T.contiguous()
    unclear = (~(sizes.amax(0) > (10 * _WELL_POSED) ** 2)).nonzero()[:, 0]
    vector[unclear] = _general_mode(Q[unclear])
    return vector


def _newton_corrected(point: Tensor, residual: Tensor, jacobian: Tensor) -> Tensor:
    """`point` unchanged, with the derivative of the root of `residual`. Flat directions get none."""
    inverse = torch.linalg.pinv(jacobian.detach().nan_to_num(), rtol=1e-9)
    return point - (inverse @ (residual - residual.detach())[..., None])[..., : point.shape[-1], 0]


def _attached(entries: Tensor, normal: Tensor, polarisation: Tensor) -> tuple[Tensor, Tensor]:
    """The two vectors with their first derivatives in `entries`, by the implicit function theorem."""
    at = normal.clone().requires_grad_()
    eye = torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device)
    value = _determinant(along(entries, at / norm(at)).permute(1, 2, 0))
    (slope,) = torch.autograd.grad(value.sum(), at, create_graph=True)
    curvature = torch.stack([torch.autograd.grad(part.sum(), at, retain_graph=True)[0] for part in slope.T], 1)
    flat = curvature.abs().amax((1, 2)) <= 1e-9 * value.detach().abs()
    moving = _newton_corrected(normal, slope, curvature.masked_fill(flat[:, None, None], 0))
    normal = moving / norm(moving)
    Q = along(entries, normal)
    g = polarisation.nan_to_num()[:, :, None]
    shifted = Q - (g.mT @ Q @ g).detach() * eye
    bordered = torch.cat([torch.cat([shifted, -g], 2), torch.nn.functional.pad(g.mT, (0, 1))], 1)
    return normal, _newton_corrected(polarisation, torch.nn.functional.pad((shifted @ g)[..., 0], (0, 1)), bordered)


def _band(entries: Tensor, normal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The determinant, the normal and the polarisation, for float64 tensors with entries of size 1."""
    with torch.no_grad():
        normal = canonical_sign(normal)
        Q = along(entries, normal)
        polarisation = _mode(Q)
        polarisation = canonical_sign(polarisation / norm(polarisation))
    if entries.requires_grad and len(entries):
        normal, polarisation = _attached(entries, normal, polarisation)
        Q = along(entries, normal)
    return _determinant(Q.permute(1, 2, 0).contiguous()), normal, polarisation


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
    lost = ~value.isfinite() | ((value == 0) & (unscaled.abs() > 1e-30).view(form.batch_shape))
    if lost.any():
        raise ValueError(f"The determinant is beyond the range of {form.dtype}{locate(lost)}. Use another unit.")
    vectors = (vector.to(form.dtype).view(*form.batch_shape, form.n) for vector in (normal, polarisation))
    return Localization(value, next(vectors), next(vectors), converged.view(form.batch_shape))
