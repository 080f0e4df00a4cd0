"""The second derivative of a strain energy."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbiq._checks import ArrayLike, largest_entry, locate, real_tensor, require_finite
from torchbiq.applications.elasticity.energies import Energy


def _determinant(M: Tensor) -> Tensor:
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return (M[..., 0, :] * torch.linalg.cross(M[..., 1, :], M[..., 2, :])).sum(-1)


class _PolynomialDeterminants(TorchFunctionMode):
    """Writes out small determinants. torch's own have NaN second derivatives at `F = I`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plain, logarithmic = (torch.det, torch.linalg.det, Tensor.det), (torch.logdet, Tensor.logdet)
        if func in plain + logarithmic and args and args[0].shape[-2:] in ((2, 2), (3, 3)):
            return _determinant(args[0]) if func in plain else _determinant(args[0]).log()
        return func(*args, **(kwargs or {}))


def tangent(energy: Energy, F: ArrayLike) -> Tensor:
    """`∂²W/∂F[i,j]∂F[k,l]`, `(..., d, d, d, d)`, at deformation gradients `(..., d, d)`.

    No minor symmetry is assumed. The result is differentiable in F and in whatever `energy` depends on.
    """
    gradients = real_tensor(F, "F")
    if gradients.ndim < 2:
        raise ValueError(f"F must have shape (..., d, d), not {tuple(gradients.shape)}.")
    require_finite(gradients, 2, "F")
    shape = gradients.shape[-2:]
    if gradients.numel() == 0:
        return gradients.new_zeros(gradients.shape + shape)

    def scalar(one: Tensor) -> Tensor:
        with _PolynomialDeterminants():
            value = energy(one)
        if value.numel() != 1:
            raise ValueError(f"energy must map one {tuple(shape)} matrix to a scalar, not to {tuple(value.shape)}.")
        return value.reshape(())

    hessian = torch.func.jacrev(torch.func.grad(scalar))
    result = torch.func.vmap(hessian, chunk_size=4096)(gradients.reshape(-1, *shape)).reshape(gradients.shape + shape)
    bad = ~largest_entry(result, 4).isfinite()
    if bad.any():
        raise ValueError(
            f"The energy's second derivative is not finite{locate(bad)}. Check that det F > 0 there. torch cannot "
            "differentiate eigenvalues twice where they repeat, so write such an energy in invariants."
        )
    return result
