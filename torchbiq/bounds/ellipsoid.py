"""Bounds from balls around the centre of the PSD cone: Ling et al. Theorems 3.2 and 3.3 (i).

With `X = I/m + X'` and `Y = I/n + Y'`, the bilinear SDP minimises `mean + X'·a + b·Y' + X'·M Y'` over traceless
matrices. Its feasible set holds the balls of radii `1/m` and `1/n`, and lies in those of radii
`√(1 - 1/m)` and `√(1 - 1/n)`. The small balls give a point, and the large ones a bound.
"""

import math

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq._linalg import eigvalsh
from torchbiq._precision import full_precision_eager
from torchbiq._random import generator, normal
from torchbiq.bounds.bilinear import operator, round_pair
from torchbiq.bounds.bracket import EPS, Bracket, Scaled, dense_bytes, dense_twin, densify, safe_lowest
from torchbiq.bounds.unfolding import value_range
from torchbiq.forms import Form, FormLike
from torchbiq.forms.dense_kernels import symmetric_part
from torchbiq.forms.unfolding import unfolded

# These change only how tight the bound is: any multipliers give a valid one.
_MOST_ROUNDS = 200
_TURNS_A_ROUND = 10  # between two looks at the value, each of which makes the device wait
_STALLED = 1e-14  # the relative change of the value in a round

_TINY = 1e-300  # stands in for the norm of a zero matrix
_SAFETY = 16  # times the rounding of the traces that are taken out
_SQUARE_ROUNDINGS = 8  # of the largest entry: what symmetrising can leave of terms that cancel


def _unit(matrix: Tensor) -> Tensor:
    return matrix / torch.linalg.matrix_norm(matrix, keepdim=True).clamp_min(_TINY)


def _relax(matrix: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The SDP relaxation of (3.4), `min u·a + b·v + u·matrix v` over two unit balls: its u, v and a bound.

    Having three constraints, it has a factor with three columns, which are optimised in turn.
    """
    first = torch.eye(1, 3, dtype=a.dtype, device=a.device)
    v = _unit(normal((b.shape[1], 3), generator(0), b))
    value = torch.zeros_like(a[:, 0, 0])
    for _ in range(_MOST_ROUNDS):
        for _ in range(_TURNS_A_ROUND):
            pull_u = matrix @ v + a * first
            u = -_unit(pull_u)
            pull_v = matrix.mT @ u + b * first
            v = -_unit(pull_v)
        previous = value
        value = (pull_v * v).sum((1, 2)) + (a * u[..., :1]).sum((1, 2))
        if ((previous - value).abs() <= _STALLED * value.abs()).all():
            break

    # Any multipliers give a bound through the smallest eigenvalue of the Lagrangian, as |(1, u, v)|² <= 3.
    u = u[..., :1]
    v = v[..., :1]
    on_one = -((a * u).sum(1) + (b * v).sum(1))
    on_u = torch.linalg.matrix_norm(pull_u)[:, None]
    on_v = torch.linalg.matrix_norm(pull_v)[:, None]
    p, q = matrix.shape[1:]
    lagrangian = torch.diag_embed(torch.cat([on_one, on_u.expand(-1, p), on_v.expand(-1, q)], 1))
    lagrangian[:, 1:, :1] = torch.cat([a, b], 1)
    lagrangian[:, 1 + p :, 1 : 1 + p] = matrix.mT
    lowest = safe_lowest(eigvalsh(lagrangian), torch.zeros_like(value))
    multipliers = (on_one + on_u + on_v)[:, 0]
    return u, v, (3 * lowest.clamp(max=0) - multipliers) / 2


def _solve(form: Form) -> dict[str, Tensor]:
    entries, error = densify(form)
    m = form.m
    n = form.n
    whole = operator(entries)
    centre_x = torch.eye(m, dtype=whole.dtype, device=whole.device).view(-1, 1) / m
    centre_y = torch.eye(n, dtype=whole.dtype, device=whole.device).view(-1, 1) / n
    a = whole @ centre_y
    b = whole.mT @ centre_x
    mean = centre_x.mT @ a
    a = a - m * mean * centre_x
    b = b - n * mean * centre_y
    linear_in_x = n * a * centre_y.mT
    linear_in_y = m * centre_x * b.mT
    constant = m * n * mean * centre_x * centre_y.mT
    matrix = whole - linear_in_x - linear_in_y - constant

    # The large balls give the bound.
    r = math.sqrt(1 - 1 / m)
    s = math.sqrt(1 - 1 / n)
    _, _, bound = _relax(r * s * matrix, r * a, s * b)
    lower = mean[:, 0, 0] + bound

    # The small ones give the point.
    u, v, _ = _relax(matrix / (m * n), a / m, b / n)
    # One of the relaxation's point and the top singular pair reaches half of the relaxation's value.
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    u_top = left[:, :, :1]
    v_top = -right.mT[:, :, :1]
    sign = torch.where(a.mT @ u_top / m + b.mT @ v_top / n > 0, -1, 1)
    twin = dense_twin(form, entries)
    pairs = []
    for u_one, v_one in ((u, v), (sign * u_top, sign * v_top)):
        X = u_one.reshape(-1, m, m)  # I/m + X/m has the same eigenvectors
        Y = v_one.reshape(-1, n, n)
        pairs.append(round_pair(twin, X + X.mT, Y + Y.mT))
    first = (twin(*pairs[0]) <= twin(*pairs[1]))[:, None]
    x, y = (torch.where(first, one, other) for one, other in zip(*pairs, strict=True))

    lowest, largest = value_range(eigvalsh(unfolded(entries)), error)
    guarantee = (1 - 1 / (2 * max(m, n) ** 2)) * (largest - lowest)
    margin = _SAFETY * (m + n) * (error + EPS * lower.abs())
    return {"lower": lower - margin, "x": x, "y": y, "guarantee": guarantee}


def _bracket(batch: Scaled, name: str) -> dict[str, Tensor]:
    lagrangian_bytes = 8 * (batch.form.m**2 + batch.form.n**2) ** 2
    return batch.solve(_solve, 8 * lagrangian_bytes, name)


@full_precision_eager
@torch.no_grad()
def ellipsoid(A: FormLike) -> Bracket:
    """The approximation of Ling et al., Theorem 3.2, which relaxes each sphere to an ellipsoid of matrices.

    `upper - minimum <= (1 - 1/(2 max(m, n)²)) (maximum - minimum)`.

    Args:
        A: `(..., m, n, m, n)`.

    Returns:
        A `Bracket` of the minimum. In its `guarantee` the unfolding's range stands for `maximum - minimum`.

    Example:
        >>> bracket = tb.bounds.ellipsoid(tb.gallery.ling_5_2())
        >>> bool(bracket.lower <= -0.25 <= bracket.upper)
        True
    """
    batch = Scaled(A)
    return batch.bracket(Bracket, _bracket(batch, "ellipsoid"))


def _has_squares(form: Form) -> dict[str, Tensor]:
    symmetric = symmetric_part(form.to_dense()).abs()
    on_x, on_y = (symmetric.diagonal(dim1=axis, dim2=axis + 2).flatten(1).amax(1) for axis in (1, 2))
    return {"bad": torch.maximum(on_x, on_y) > _SQUARE_ROUNDINGS * EPS * form.scale}


@full_precision_eager
@torch.no_grad()
def square_free(A: FormLike) -> Bracket:
    """The approximation of Ling et al., Theorem 3.3 (i).

    Args:
        A: `(..., m, n, m, n)`, with no term in `x[i]²` or `y[j]²`. Its minimum is then at most 0.

    Returns:
        A `Bracket` with `upper <= minimum / (mn)`. Its `guarantee` is `(1 - 1/(mn)) |lower|`.

    Example:
        >>> bracket = tb.bounds.square_free(tb.gallery.ling_5_2())
        >>> bool(bracket.lower <= -0.25 <= bracket.upper < 0)
        True
    """
    batch = Scaled(A)
    size = batch.form.m * batch.form.n
    bad = batch.shaped(batch.solve(_has_squares, dense_bytes(batch.form, copies=4), "square_free")["bad"])
    if bad.any():
        raise ValueError(f"A has a term in x[i]² or y[j]²{locate(bad)}. bounds.ellipsoid takes any form.")
    found = _bracket(batch, "square_free")
    return batch.bracket(Bracket, found | {"guarantee": (1 - 1 / size) * found["lower"].abs()})
