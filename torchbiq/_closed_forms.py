"""Linear algebra in two and three dimensions, written out entry by entry.

A vector is a list of tensors and the batch is their last axis. Every operation is then elementwise over
the batch, which is several times faster than batched LAPACK and fuses into one loop under torch.compile.
A symmetric matrix is its upper triangle, row by row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbiq._tuning import tuning

Vector = Sequence[Tensor]

_PLACES = {2: ((0, 1), (1, 2)), 3: ((0, 1, 2), (1, 3, 4), (2, 4, 5))}  # of each row's entries in the upper triangle
_NEGLIGIBLE = 1e-100  # beside entries of size one, yet its square does not underflow
_TINY_POWER = 0.4  # of the least float: a variance whose power 3/2 is still in range


def dot(a: Vector, b: Vector) -> Tensor:
    total = a[0] * b[0]
    for left, right in zip(a[1:], b[1:], strict=True):
        total = torch.addcmul(total, left, right)
    return total


def normalized(a: Vector) -> list[Tensor]:
    factor = dot(a, a).rsqrt()
    return [entry * factor for entry in a]


def times(matrix: Vector, a: Vector) -> list[Tensor]:
    return [dot([matrix[place] for place in row], a) for row in _PLACES[len(a)]]


def pack(a: Vector, b: Vector) -> list[Tensor]:
    """The numbers for which `dot(matrix, pack(a, b))` is `aᵀ matrix b`."""
    packed = []
    for i in range(len(a)):
        packed.append(a[i] * b[i])
        for j in range(i + 1, len(a)):
            packed.append(torch.addcmul(a[i] * b[j], a[j], b[i]))
    return packed


def contract(matrix: Tensor, packed: Vector) -> list[Tensor]:
    """`C(u, v)`, from a packed kernel's matrix `(rows, columns, ...)` and `pack(u, v)`."""
    return [dot(row.unbind(), packed) for row in matrix.unbind()]


def order(entries: int) -> int:
    """The size of a symmetric matrix with this many entries in its upper triangle."""
    return 2 if entries == 3 else 3


def tangents(a: Vector) -> list[list[Tensor]]:
    """An orthonormal basis of the plane normal to a unit vector: columns of a Householder reflection."""
    if len(a) == 2:
        return [[-a[1], a[0]]]
    last = a[2] + torch.ones_like(a[2]).copysign(a[2])
    first = a[0] / (last * (last - a[2]))
    second = a[1] / (last * (last - a[2]))
    mixed = -first * a[1]
    return [[1 - first * a[0], mixed, -first * last], [mixed, 1 - second * a[1], -second * last]]


def _cosine(t: Tensor) -> Tensor:
    """`2 cos(acos(t)/3)` to 3e-5, with no acos: it is analytic in `s = √(1 + t)`, and this is a quartic in s."""
    s = (1 + t).clamp(0, 2).sqrt()
    tail = tuning.COSINE2 + s * (tuning.COSINE3 + s * tuning.COSINE4)
    return 1 + s * (tuning.COSINE1 + s * tail)


def _centred(matrix: Vector) -> tuple[Tensor, Tensor, list[Tensor], Tensor]:
    """A 3 × 3 matrix's mean eigenvalue, half their variance, its traceless part, and that part's determinant."""
    a, b, c, d, e, f = matrix
    mean = (a + d + f) / 3
    a = a - mean
    d = d - mean
    f = -(a + d)
    bb = b * b
    cc = c * c
    ee = e * e
    variance = (torch.addcmul(bb + cc + ee, a, a) - d * f) / 3 + torch.finfo(a.dtype).tiny ** _TINY_POWER
    determinant = torch.addcmul(a * d * f, b * c, e, value=2) - dot([a, d, f], [ee, cc, bb])
    return mean, variance, [a, b, c, d, e, f], determinant


def _halves(matrix: Vector) -> tuple[Tensor, Tensor, Tensor]:
    """A 2 × 2 matrix's mean eigenvalue, half the difference of its diagonal, and half that of its eigenvalues."""
    half = (matrix[0] - matrix[2]) / 2
    radius = dot([half, matrix[1]], [half, matrix[1]]).sqrt()
    return matrix[0] - half, half, radius


def rough_lowest_value(matrix: Vector) -> Tensor:
    """The smallest eigenvalue, to 3e-5 of the largest in size, and to √eps near a repeated one."""
    if len(matrix) == 3:
        return lowest_value(matrix)
    mean, variance, _, determinant = _centred(matrix)
    radius = variance.sqrt()
    return mean - radius * _cosine(determinant / (-2 * variance * radius))


def _deflated(matrix: Vector) -> tuple[Tensor, Vector, list[list[Tensor]], list[Tensor]]:
    """The eigenvalue of a 3 × 3 matrix that lies farthest from the others, its vector, the plane normal to that,
    and the matrix in that plane. Unlike the cubic's formula this is accurate where two eigenvalues nearly agree.
    """
    mean, variance, (a, b, c, d, e, f), determinant = _centred(matrix)
    radius = variance.sqrt().copysign(determinant)
    t = determinant / (2 * variance * radius)
    root = _cosine(t)
    for _ in range(2):  # Newton's method on r³ - 3r = 2t
        square = root * root
        root = torch.addcmul(t, square, root) / (1.5 * square - 1.5)
    shift = radius * root
    a = a - shift
    d = d - shift
    f = f - shift
    # The matrix is now singular, so each row of its adjugate is a null vector. The longest is the most accurate.
    adjugate = [
        d * f - e * e,
        c * e - b * f,
        b * e - c * d,
        a * f - c * c,
        b * c - a * e,
        a * d - b * b,
    ]
    first = adjugate[0] >= torch.maximum(adjugate[3], adjugate[5])
    second = adjugate[3] >= adjugate[5]
    rows = [[adjugate[place] for place in row] for row in _PLACES[3]]
    vector = normalized([torch.where(first, row[0], torch.where(second, row[1], row[2])) for row in rows])
    plane = tangents(vector)
    value = mean + shift
    image = times(matrix, plane[0])
    corner = dot(image, plane[0])
    return value, vector, plane, [corner, dot(image, plane[1]), 2 * mean - shift - corner]


def lowest_value(matrix: Vector) -> Tensor:
    """The smallest eigenvalue, to the rounding of the largest entry."""
    if len(matrix) == 3:
        mean, _, radius = _halves(matrix)
        return mean - radius
    value, _, _, rest = _deflated(matrix)
    return torch.minimum(value, lowest_value(rest))


def eigensystem(matrix: Vector) -> tuple[list[Tensor], list[Vector]]:
    """The eigenvalues and the unit eigenvectors of a float64 matrix, with the smallest first."""
    if len(matrix) == 3:
        mean, half, radius = _halves(matrix)
        long = half.abs() + radius + _NEGLIGIBLE
        steep = half > 0
        lowest = normalized([torch.where(steep, -matrix[1], long), torch.where(steep, long, -matrix[1])])
        return [mean - radius, mean + radius], [lowest, *tangents(lowest)]
    value, vector, plane, rest = _deflated(matrix)
    (low, high), turned = eigensystem(rest)
    lower, higher = ([dot(entries, mix) for entries in zip(*plane, strict=True)] for mix in turned)
    first = value < low
    x = [torch.where(first, a, b) for a, b in zip(vector, lower, strict=True)]
    other = [torch.where(first, b, a) for a, b in zip(vector, lower, strict=True)]
    return [torch.minimum(value, low), torch.maximum(value, low), high], [x, other, higher]


def descent_solve(lower: Sequence[Vector], gradient: Vector, floor: Tensor) -> tuple[list[Tensor], Tensor]:
    """`H⁻¹ gradient` by LDLᵀ from the lower triangle of H, and the least pivot.

    Pivots are replaced by their size plus `floor`, so the result is an ascent direction for any H.
    """
    rows = [list(row) for row in lower]
    solution = list(gradient)
    least = rows[0][0]
    for k in range(len(rows)):
        least = torch.minimum(least, rows[k][k])
        inverse = 1 / (rows[k][k].abs() + floor)
        column = [row[k] for row in rows[k + 1 :]]
        for i, entry in enumerate(column, k + 1):
            row = rows[i]
            multiplier = entry * inverse
            row[k] = multiplier
            solution[i] = torch.addcmul(solution[i], multiplier, solution[k], value=-1)
            for j, above in enumerate(column[: i - k], k + 1):
                row[j] = torch.addcmul(row[j], multiplier, above, value=-1)
        solution[k] = solution[k] * inverse
    for k in reversed(range(len(rows))):
        for i in range(k + 1, len(rows)):
            solution[k] = torch.addcmul(solution[k], rows[i][k], solution[i], value=-1)
    return solution, least
