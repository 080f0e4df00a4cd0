"""Spectral normalisation of a bilinear layer, by the norm of its weight as a tensor of order three."""

import functools
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from torchbiq._checks import require_count

M = TypeVar("M", bound=torch.nn.Module)

# Training flattens the maxima that it is shown, and others rise in their place. So some starts keep looking.
_REDRAWN_SHARE = 4  # the worst one in this many
_REDRAWN_EVERY = 10  # sweeps, which a new start needs to reach its maximum
_FIRST_SWEEPS = 100  # on a new weight, so that the first step already divides by its norm
# In eval mode. After large steps of an optimizer the starts lag their maxima by up to 3%, and these close that gap.
_SETTLING_SWEEPS = 15


def _unit(vectors: Tensor) -> Tensor:
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _scattered(count: int, size: int, draw: Tensor) -> Tensor:
    """Points `(count, size)` that look random and differ with each `draw`.

    They use no generator, so ranks agree, a resumed run repeats, and the model's own random numbers stay as they were.
    """
    places = torch.arange(1, count * size + 1, device=draw.device).view(count, size)
    return (places * places * draw).float().sin()


def _contracted(weight: Tensor, y: Tensor) -> Tensor:
    """`W(·, y)` for each start, `(S, k, m)`."""
    return (y @ weight.flatten(0, 1).T).view(len(y), *weight.shape[:2])


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)


def _sweep(weight: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Better points `(x, y)`, `(S, m + n)`, and the value of `zᵀ W(x, y)` that they reach, `(S,)`.

    It is the higher-order power method. Each of its two passes over the weight serves several cheap updates.
    """
    x, y = points.tensor_split([weight.shape[1]], 1)
    of_z_and_x = _contracted(weight, y)
    z = _unit(_times(of_z_and_x, x))
    x = _unit(_times(of_z_and_x.mT, z))
    z = _unit(_times(of_z_and_x, x))

    of_x_and_y = (z @ weight.flatten(1)).view(len(z), *weight.shape[1:])
    y = _unit(_times(of_x_and_y.mT, x))
    x = _unit(_times(of_x_and_y, y))
    image = _times(of_x_and_y.mT, x)
    value = torch.linalg.vector_norm(image, dim=-1, keepdim=True)

    # A weight that is zero, or has overflowed, moves nothing.
    value = value.nan_to_num(nan=0, posinf=0)
    return torch.where(value > 0, torch.cat([x, image / value], 1), points), value[:, 0]


def _in_working_precision(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


class _SpectralNorm(torch.nn.Module):
    """Divides a weight by the most that it reaches at its starts, `x`, `(S, m)`, and `y`, `(S, n)`."""

    x: Tensor
    y: Tensor
    count: Tensor  # of the sweeps so far

    def __init__(self, weight: Tensor, starts: int, sweeps: int) -> None:
        super().__init__()
        self.sweeps = sweeps
        self.register_buffer("x", weight.new_zeros(starts, weight.shape[1]))
        self.register_buffer("y", weight.new_zeros(starts, weight.shape[2]))
        self.register_buffer("count", weight.new_zeros((), dtype=torch.long))

    def _store(self, points: Tensor) -> None:
        x, y = points.tensor_split([self.x.shape[1]], 1)
        self.x.copy_(x)
        self.y.copy_(y)

    def _advanced(self, weight: Tensor, points: Tensor, sweeps: int) -> Tensor:
        """The points after some sweeps, which are stored. No branch is on a value, so nothing waits for the device."""
        redrawn = len(points) // _REDRAWN_SHARE
        for _ in range(sweeps):
            points, value = _sweep(weight, points)
            best, worst = points[value.argsort(descending=True, stable=True)].split([len(points) - redrawn, redrawn])
            self.count.add_(1)
            is_due = self.count % _REDRAWN_EVERY == 0
            points = torch.cat([best, torch.where(is_due, _scattered(redrawn, points.shape[1], self.count), worst)])
        self._store(points)
        return points

    def forward(self, weight: Tensor) -> Tensor:
        with _without_autocast(weight):
            precise = _in_working_precision(weight)
            points = torch.cat([self.x, self.y], 1).to(precise.dtype)
            if self.training:
                points = self._advanced(precise.detach(), points, self.sweeps)
            else:
                for _ in range(_SETTLING_SWEEPS):
                    points, _value = _sweep(precise.detach(), points)
            x, y = map(_unit, points.tensor_split([weight.shape[1]], 1))
            norm = torch.linalg.vector_norm(_times(_contracted(precise, y), x), dim=-1).amax()
            return (precise / norm.masked_fill(norm == 0, 1)).to(weight.dtype)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """Take a new weight as it is, and find its norm."""
        self.count.zero_()
        precise = _in_working_precision(weight.detach())
        points = _scattered(len(self.x), sum(weight.shape[1:]), self.count + 1).to(precise.dtype)
        with _without_autocast(weight):
            self._advanced(precise, points, _FIRST_SWEEPS)
        return weight

    def extra_repr(self) -> str:
        return f"starts={len(self.x)}, sweeps={self.sweeps}"


def _without_autocast(weight: Tensor) -> torch.autocast:
    return torch.autocast("cuda" if weight.is_cuda else "cpu", enabled=False)


def _load_plain_weight(name: str, layer: Any, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let a checkpoint from before the layer was normalised give the weight that is to be normalised."""
    if prefix + name not in state_dict or not parametrize.is_parametrized(layer, name):
        return
    chain = layer.parametrizations[name]
    weight = state_dict[prefix + name]
    if len(chain) > 1 or not isinstance(chain[0], _SpectralNorm) or weight.shape != chain.original.shape:
        return
    fitted = _SpectralNorm(weight, len(chain[0].x), chain[0].sweeps)
    fitted.right_inverse(weight)
    own = f"{prefix}parametrizations.{name}."
    state_dict[own + "original"] = state_dict.pop(prefix + name)
    state_dict.update(fitted.state_dict(prefix=own + "0."))


def spectral_norm(layer: M, name: str = "weight", *, starts: int = 32, sweeps: int = 1) -> M:
    """Make a layer divide a weight `(k, m, n)` by its spectral norm, so that `|W(x, y)| <= |x| |y|`.

    It is a parametrization, and is used as `torch.nn.utils.parametrizations.spectral_norm` is. In training mode each
    use of the weight improves the estimate, at a fixed cost; eval mode refines it further, but changes no buffer.
    The estimate is never too large, but may be too small: `bounds.spectral_norm(layer.weight)` proves the result.

    Args:
        layer: such as a `torch.nn.Bilinear`.
        name: of the weight.
        starts: how many local maxima are followed. With few, training hides a larger one from them.
        sweeps: of the power method, for each use.

    Returns:
        The layer itself.

    Example:
        >>> layer = tb.nn.spectral_norm(torch.nn.Bilinear(4, 5, 6))
        >>> round(tb.spectral_norm(layer.weight).item(), 3)
        1.0
    """
    weight = getattr(layer, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(f"{type(layer).__name__} has no parameter or buffer named {name!r}.")
    if weight.ndim != 3 or weight.numel() == 0:
        raise ValueError(
            f"{name} must have shape (k, m, n) with k, m, n >= 1, not {tuple(weight.shape)}. "
            "For a matrix use torch.nn.utils.parametrizations.spectral_norm."
        )
    if not weight.is_floating_point():
        raise TypeError(f"{name} must hold real floating-point numbers, not {weight.dtype}.")
    normalisation = _SpectralNorm(weight, require_count(starts, "starts"), require_count(sweeps, "sweeps"))
    parametrize.register_parametrization(layer, name, normalisation)
    hook = functools.partial(_load_plain_weight, name)
    layer.register_load_state_dict_pre_hook(hook)  # type: ignore[no-untyped-call]
    return layer
