"""The shape of a biquadratic tensor, and advice for an array of another."""

import torch


def field_hint(shape: torch.Size) -> str:
    """Advice for an array whose tensor axes come first, as in finite-element codes; else nothing."""
    if len(shape) > 4 and shape[:2] == shape[2:4] and min(shape[:2]) > 1:
        return " If its first four axes are the tensor's, A.movedim((0, 1, 2, 3), (-4, -3, -2, -1)) puts them last."
    return ""


def _repairing_permutation(shape: torch.Size) -> tuple[int, ...] | None:
    """The axes that turn `(..., m, m, n, n)` or `(..., m, n, n, m)` into `(..., m, n, m, n)`."""
    lead = len(shape) - 4
    for order in ((0, 2, 1, 3), (0, 1, 3, 2)):
        a, b, c, d = (shape[lead + axis] for axis in order)
        if (a, b) == (c, d) and a > 0 and b > 0:
            return (*range(lead), *(lead + axis for axis in order))
    return None


def bilinear_size(shape: torch.Size) -> tuple[int, int]:
    """`(m, n)` of a biquadratic shape, or an error that says how to repair the shape."""
    if len(shape) >= 4:
        m, n, m2, n2 = shape[-4:]
        if (m, n) == (m2, n2) and m > 0 and n > 0:
            return m, n
    hint = field_hint(shape)
    if len(shape) >= 4 and not hint:
        axes = _repairing_permutation(shape)
        if axes is not None:
            raise ValueError(
                f"A has shape {tuple(shape)}, but must be (..., m, n, m, n). A.permute{axes} puts it in that order."
            )
    if not hint and shape[-2:] in ((6, 6), (3, 3)):
        hint = " For a stiffness matrix use from_voigt(C)."
    if len(shape) == 3:
        hint += " For samples (T, m, n) use covariance(samples)."
    raise ValueError(f"A must have shape (..., m, n, m, n) with m, n >= 1, not {tuple(shape)}.{hint}")
