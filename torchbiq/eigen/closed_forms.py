"""Linear algebra in two and three dimensions, written out entry by entry.

A vector is a list of tensors and the batch is their last axis. Every operation is then elementwise over
the batch, which is several times faster than batched LAPACK and fuses into one loop under torch.compile.
A symmetric matrix is its upper triangle, row by row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Vector = Sequence[Tensor]

_PLACES = {2: ((0, 1), (1, 2)), 3: ((0, 1, 2), (1, 3, 4), (2, 4, 5))}
_COSINE = (0.815964, -0.107118, 0.027735, -0.004544)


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
    pairs = [(i, j) for i in range(len(a)) for j in range(i, len(a))]
    return [a[i] * b[i] if i == j else torch.addcmul(a[i] * b[j], a[j], b[i]) for i, j in pairs]


def tangents(a: Vector) -> list[list[Tensor]]:
    """An orthonormal basis of the plane normal to a unit vector: columns of a Householder reflection."""
    if len(a) == 2:
        return [[-a[1], a[0]]]
    last = a[2] + torch.ones_like(a[2]).copysign(a[2])
    first, second = a[0] / (last * (last - a[2])), a[1] / (last * (last - a[2]))
    mixed = -first * a[1]
    return [[1 - first * a[0], mixed, -first * last], [mixed, 1 - second * a[1], -second * last]]


def lowest_value(matrix: Vector) -> Tensor:
    """The smallest eigenvalue, to about √eps near a repeated one."""
    if len(matrix) == 3:
        half = (matrix[0] - matrix[2]) / 2
        return (matrix[0] - half) - dot([half, matrix[1]], [half, matrix[1]]).sqrt()
    a, b, c, d, e, f = matrix
    mean = (a + d + f) / 3
    a, d, f = a - mean, d - mean, f - mean
    bb, cc, ee = b * b, c * c, e * e
    variance = (torch.addcmul(bb + cc + ee, a, a) - d * f) / 3 + 1e-20
    determinant = torch.addcmul(a * d * f, b * c, e, value=2) - dot([a, d, f], [ee, cc, bb])
    radius = variance.sqrt()
    # 2 cos(acos(t)/3) is analytic in s = √(1 + t). This quartic in s is within 3e-5 of it, with no acos.
    s = (1 - determinant / (2 * variance * radius)).clamp(0, 2).sqrt()
    return mean - radius * (1 + s * (_COSINE[0] + s * (_COSINE[1] + s * (_COSINE[2] + s * _COSINE[3]))))


def lowest_vector(matrix: Vector) -> list[Tensor]:
    """Roughly the eigenvector of the smallest eigenvalue: the longest column of a shifted adjugate."""
    shift = lowest_value(matrix) - 2e-3  # below the eigenvalue, so the adjugate of a repeated one is not zero
    if len(matrix) == 3:
        a, b, d = matrix[0] - shift, matrix[1], matrix[2] - shift
        return normalized([torch.where(d > a, d, -b), torch.where(d > a, -b, a)])
    a, b, c, d, e, f = matrix
    a, d, f = a - shift, d - shift, f - shift
    adjugate = [d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e, a * d - b * b]
    first = adjugate[0] >= torch.maximum(adjugate[3], adjugate[5])
    second = adjugate[3] >= adjugate[5]
    rows = [[adjugate[place] for place in row] for row in _PLACES[3]]
    return normalized([torch.where(first, row[0], torch.where(second, row[1], row[2])) for row in rows])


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
            rows[i][k] = entry * inverse
            solution[i] = torch.addcmul(solution[i], rows[i][k], solution[k], value=-1)
            for j in range(k + 1, i + 1):
                rows[i][j] = torch.addcmul(rows[i][j], rows[i][k], column[j - k - 1], value=-1)
        solution[k] = solution[k] * inverse
    for k in reversed(range(len(rows))):
        for i in range(k + 1, len(rows)):
            solution[k] = torch.addcmul(solution[k], rows[i][k], solution[i], value=-1)
    return solution, least
