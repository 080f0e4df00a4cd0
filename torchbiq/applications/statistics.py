"""Separable principal directions of matrix-valued samples: Qi-Cui section 2.1."""

from dataclasses import dataclass

from torchbiq._arrays import ArrayLike
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
from torchbiq.forms import covariance

__all__ = ["Directions", "separable_directions"]


@dataclass(frozen=True)
class Directions:
    """The pairs `(x, y)` along which `xᵀ X y` varies `least` and `greatest`; each `value` is that variance."""

    least: MEigenpair
    greatest: MEigenpair


def separable_directions(samples: ArrayLike, correction: float = 0, *, seed: int = 0) -> Directions:
    """The separable directions of least and greatest variance, by local search.

    With `T <= max(m, n)` the least variance is always 0. `certify(covariance(samples))` proves it.

    Args:
        samples: `(..., T, m, n)`.
        correction: as for `covariance`.
        seed: of the local search.

    Returns:
        `Directions`: an `MEigenpair` for the `least` and one for the `greatest`.

    Example:
        >>> from torchbiq.applications import statistics
        >>> sample = torch.tensor([[3.0, 0.0], [0.0, 1.0]])
        >>> round(statistics.separable_directions(torch.stack([sample, -sample])).greatest.value.item(), 4)
        9.0
    """
    form = covariance(samples, correction)
    return Directions(m_eig(form, seed=seed), m_eig(form, "largest", seed=seed))
