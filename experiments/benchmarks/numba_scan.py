"""The peer that a finite-element programmer would write: a coarse scan, then Newton from its lowest direction."""

import math

import numba
import numpy as np

jit = numba.njit(fastmath=True, error_model="numpy", forceinline=True)
DIRECTIONS = 100


@jit
def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@jit
def mix(s, a, t, b):
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@jit
def unit(a):
    return mix(1 / math.sqrt(dot(a, a) + 1e-300), a, 0.0, a)


@jit
def plane(a):
    first = unit(cross(a, (1.0, 0.0, 0.0) if abs(a[0]) < 0.6 else (0.0, 1.0, 0.0)))
    return first, cross(a, first)


@jit
def pack(a, b):
    mixed = a[1] * b[2] + a[2] * b[1], a[0] * b[2] + a[2] * b[0], a[0] * b[1] + a[1] * b[0]
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], mixed[0], mixed[1], mixed[2]


@jit
def dot6(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]


@jit
def row(M, r):
    return M[r, 0], M[r, 1], M[r, 2], M[r, 3], M[r, 4], M[r, 5]


@jit
def rows(M):
    """A 6 × 6 array as tuples, which Numba keeps off the heap."""
    return row(M, 0), row(M, 1), row(M, 2), row(M, 3), row(M, 4), row(M, 5)


@jit
def contract(M, p):
    return dot6(M[0], p), dot6(M[1], p), dot6(M[2], p), dot6(M[3], p), dot6(M[4], p), dot6(M[5], p)


@jit
def lowest(C):
    mean = (C[0] + C[1] + C[2]) / 3
    a = C[0] - mean
    b = C[1] - mean
    c = C[2] - mean
    radius = math.sqrt((a * a + b * b + c * c + 2 * (C[3] ** 2 + C[4] ** 2 + C[5] ** 2)) / 6 + 1e-200)
    determinant = a * b * c + 2 * C[3] * C[4] * C[5] - a * C[3] ** 2 - b * C[4] ** 2 - c * C[5] ** 2
    return mean - 2 * radius * math.cos(math.acos(max(-1.0, min(1.0, -determinant / (2 * radius**3)))) / 3)


@jit
def eigenvector(C, value):
    rows = (C[0] - value, C[5], C[4]), (C[5], C[1] - value, C[3]), (C[4], C[3], C[2] - value)
    best = cross(rows[0], rows[1])
    for other in (cross(rows[0], rows[2]), cross(rows[1], rows[2])):
        best = other if dot(other, other) > dot(best, best) else best
    return unit(best)


@jit
def newton_step(M, transpose, y, value):
    """The step on the smallest eigenvalue, and the length of its gradient."""
    C = contract(M, pack(y, y))
    x = eigenvector(C, value)
    p, q = plane(x)
    u, v = plane(y)
    D = contract(transpose, pack(x, x))
    g = dot6(D, pack(u, y))
    h = dot6(D, pack(v, y))
    damping = 0.5 * math.hypot(g, h) + 1e-14
    a = dot6(C, pack(p, p)) - value + damping
    b = dot6(C, pack(p, q))
    c = dot6(C, pack(q, q)) - value + damping
    U = contract(M, pack(u, y))
    V = contract(M, pack(v, y))
    weight = 4 / (a * c - b * b)
    up = dot6(U, pack(x, p))
    uq = dot6(U, pack(x, q))
    vp = dot6(V, pack(x, p))
    vq = dot6(V, pack(x, q))
    uu = dot6(D, pack(u, u)) - value - weight * (c * up * up - 2 * b * up * uq + a * uq * uq)
    uv = dot6(D, pack(u, v)) - weight * (c * up * vp - b * (up * vq + uq * vp) + a * uq * vq)
    vv = dot6(D, pack(v, v)) - value - weight * (c * vp * vp - 2 * b * vp * vq + a * vq * vq)
    first = abs(uu) + damping
    t = (h - uv / first * g) / (abs(vv - uv * uv / first) + damping)
    return mix((uv * t - g) / first, u, -t, v), math.hypot(g, h)


@jit
def _minima(A, grid, products):
    out = np.empty(len(A))
    packed = np.empty((6, 6))
    pairs = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
    for problem in range(len(A)):
        a = A[problem]
        for r in range(6):
            for c in range(6):
                i, k = pairs[r]
                j, l = pairs[c]
                packed[r, c] = (a[i, j, k, l] + a[k, j, i, l] + a[i, l, k, j] + a[k, l, i, j]) / 4
        M = rows(packed)
        transpose = rows(packed.T)
        value = 1e300
        best = 0
        for g in range(len(grid)):
            here = lowest(contract(M, row(products, g)))
            if here < value:
                value = here
                best = g
        y = grid[best, 0], grid[best, 1], grid[best, 2]
        step, residual = newton_step(M, transpose, y, value)
        for _ in range(30):
            if residual <= 1e-6:
                break
            trial = unit(mix(1.0, y, 1.0, step))
            there = lowest(contract(M, pack(trial, trial)))
            if there < value:
                y = trial
                value = there
                step, residual = newton_step(M, transpose, y, value)
            else:
                step = mix(0.25, step, 0.0, step)
        out[problem] = value
    return out


def minima(A):
    """The smallest M-eigenvalue of each of `(P, 3, 3, 3, 3)`, with entries of size about one."""
    index = np.arange(DIRECTIONS) + 0.5
    height = index / DIRECTIONS
    angle = index * np.pi * (3 - 5**0.5)
    grid = np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height], 1)
    return _minima(A, grid, np.stack(pack.py_func(grid.T, grid.T), 1))
