"""Every real eigenpair of a symmetric or a biquadratic tensor."""

import functools
import math
from typing import Literal

import torch

from torchbiq._arrays import ArrayLike
from torchbiq._checks import TooLargeError, require_choice, require_count
from torchbiq._memory import require_memory
from torchbiq._precision import full_precision_eager
from torchbiq._random import generator
from torchbiq.eigen.options import NEWTON_LIMIT
from torchbiq.eigen.starts import random_starts
from torchbiq.eigen.symmetric import check_shift, symmetric_starts
from torchbiq.forms import FormLike, as_form
from torchbiq.forms.symmetric import SymmetricKernel, as_symmetric
from torchbiq.spectra.methods import (
    MULTISTART,
    by_eigh,
    by_homotopy,
    by_iteration,
    by_newton,
    equation_runs,
    power_runs,
    spread_starts,
)
from torchbiq.spectra.result import Batch, Spectrum
from torchbiq.spectra.start_systems import DiagonalBiquadratic, DiagonalSymmetric, m_count, z_count

#: The most paths that a homotopy tracks for one tensor, unless the caller raises `max_paths`.
MAX_PATHS = 10_000
_STARTS = 512  # as many as m_eig takes at most
_NEWTON_WORK = 2**36  # starts times the cube of the dimension
_VARIANTS = {"fr-cg": "fletcher-reeves", "prp-cg": "polak-ribiere"}


def _within_limit(method: str, paths: int, max_paths: int) -> bool:
    within = paths <= require_count(max_paths, "max_paths")
    if method == "homotopy" and not within:
        raise TooLargeError(
            f"A homotopy would track {_spoken(paths)} paths, above max_paths={max_paths}. "
            "Raise max_paths, or use method='auto' for a multistart search."
        )
    return within


def _spoken(count: int) -> str:
    if count < 10**18:
        return str(count)
    return f"about 1e{math.log10(count):.0f}"


def _multistart_reason(method: str, paths: int) -> str:
    if method == "auto":
        return f"a homotopy would need {_spoken(paths)} paths, and {MULTISTART}"
    return MULTISTART


def _require_hessians(size: int, starts: int = 1) -> None:
    if size > NEWTON_LIMIT or starts * size**3 > _NEWTON_WORK:
        fewer = "" if size > NEWTON_LIMIT else f"Pass at most starts={_NEWTON_WORK // size**3}. "
        raise TooLargeError(
            f"A spectrum in {size} variables decomposes a Hessian at every step of every start; the limits are "
            f"{NEWTON_LIMIT} variables and about half an hour. {fewer}m_eig and z_eig find the extreme eigenvalues."
        )


def _require_matrix(size: int) -> None:
    dozen_matrices = 12 * 8 * size**2
    require_memory(
        dozen_matrices, f"Every eigenpair of a matrix of {size} rows", "m_eig and z_eig find the extreme ones."
    )


@full_precision_eager
@torch.no_grad()
def m_spectrum(
    A: FormLike,
    method: Literal["auto", "homotopy", "newton"] = "auto",
    *,
    starts: int = _STARTS,
    seed: int = 0,
    max_paths: int = MAX_PATHS,
) -> Spectrum:
    """Every real M-eigenpair of each tensor, `(..., m, n, m, n)`.

    A complete spectrum lists every pair, even where values repeat. An incomplete one lists each value once.

    Args:
        A: `(..., m, n, m, n)`.
        method: "homotopy" tracks a path to every complex solution, "newton" searches from many starts, and
            "auto" is the first within `max_paths`, which 5 × 5 is, and the second beyond. A tensor with
            `m = 1` or `n = 1` is a matrix, and needs neither.
        starts: of the Newton search, which also backs up a homotopy that came out incomplete.
        seed: of the start system and the random starts.
        max_paths: the most homotopy paths for one tensor.

    Returns:
        A `Spectrum` of `values`, `(..., K)`, ascending, with their vectors and kinds, and whether it is `complete`.

    Example:
        >>> spectrum = tb.m_spectrum(tb.gallery.qi_cui_7_1())
        >>> round(spectrum.values[0].item(), 6), round(spectrum.values[-1].item(), 6)
        (2.5, 5.25)
    """
    require_choice(method, ("auto", "homotopy", "newton"), "method")
    form = as_form(A)
    matrix = min(form.m, form.n) == 1
    starts = require_count(starts, "starts")
    if matrix:
        _require_matrix(form.m * form.n)
    else:
        _require_hessians(form.m + form.n, starts)
    paths = m_count(form.m, form.n)
    tracked = _within_limit(method, paths, max_paths) and method != "newton"
    batch = Batch(form.precise().flatten().kernel(), form._measured().magnitude)
    if matrix:
        return batch.spectrum(by_eigh(batch))
    like = batch.kernel.unit
    start = random_starts((form.m, form.n), starts, seed, like).expand(len(like), -1, -1)
    if tracked:
        system = DiagonalBiquadratic(form.m, form.n, generator(seed), like)
        return batch.spectrum(by_homotopy(batch, system, paths, start))
    return batch.spectrum(by_newton(batch, start, _multistart_reason(method, paths)))


@full_precision_eager
@torch.no_grad()
def z_spectrum(
    T: ArrayLike,
    method: Literal["auto", "homotopy", "newton", "fr-cg", "prp-cg", "sshopm"] = "auto",
    order: int | None = None,
    *,
    starts: int | ArrayLike = _STARTS,
    max_iter: int = 1500,
    seed: int = 0,
    shift: float | None = None,
    max_paths: int = MAX_PATHS,
) -> Spectrum:
    """Every real Z-eigenpair of each symmetric tensor, `(..., n, ..., n)`.

    Args:
        T: symmetric, `(..., n, ..., n)` with `order` equal sizes at the end.
        method: "auto", "homotopy" and "newton" are those of `m_spectrum`. "fr-cg" and "prp-cg" are
            Zeng-Zhou's root finders, which reach saddles too, and "sshopm" reaches the local extremes. These
            three list each pair that a start came close to, and a continuum once.
        order, starts, seed, shift: as for `z_eig`.
        max_iter: the most iterations of one start of "fr-cg", "prp-cg" or "sshopm".
        max_paths: the most homotopy paths for one tensor.

    Returns:
        A `Spectrum` of `values`, `(..., K)`, ascending, with their vectors and kinds, and whether it is `complete`.

    Example:
        >>> spectrum = tb.z_spectrum(tb.gallery.zeng_zhou_4_2())
        >>> spectrum.count.item(), spectrum.complete.item()
        (11, True)
    """
    require_choice(method, ("auto", "homotopy", "newton", "sshopm", *_VARIANTS), "method")
    check_shift(shift, method)
    require_count(max_iter, "max_iter")
    tensor, scale = as_symmetric(T, order)
    n = tensor.shape[-1]
    degree = tensor.ndim - 1
    matrix = degree == 2 and method in ("auto", "homotopy")
    if matrix:
        _require_matrix(n)
    else:
        _require_hessians(n, starts if isinstance(starts, int) else 1)
    paths = z_count(n, degree)
    tracked = _within_limit(method, paths, max_paths) and method != "newton"
    batch = Batch(SymmetricKernel(tensor.double(), scale.flatten().double()), scale)
    start = symmetric_starts(starts, n, seed, scale.double())
    if matrix:
        return batch.spectrum(by_eigh(batch))
    if isinstance(starts, int) and method in ("sshopm", *_VARIANTS):
        start = spread_starts(batch.kernel, start)
    if method in _VARIANTS:
        runs = functools.partial(equation_runs, variant=_VARIANTS[method], max_iter=max_iter)
        return batch.spectrum(by_iteration(batch, start, runs))
    if method == "sshopm":
        return batch.spectrum(by_iteration(batch, start, functools.partial(power_runs, shift=shift, max_iter=max_iter)))
    if not tracked:
        return batch.spectrum(by_newton(batch, start, _multistart_reason(method, paths)))
    return batch.spectrum(by_homotopy(batch, DiagonalSymmetric(n, degree, generator(seed), start), paths, start))
