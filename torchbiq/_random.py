"""Random numbers that leave the global generator alone, and are the same on every device."""

import torch
from torch import Tensor

from torchbiq._checks import require_count


def generator(seed: int) -> torch.Generator:
    """A private CPU generator, so that a seed gives the same numbers for every device."""
    return torch.Generator("cpu").manual_seed(require_count(seed, "seed", least=-(2**63)) % 2**64)


def normal(shape: tuple[int, ...], source: torch.Generator, like: Tensor) -> Tensor:
    """Standard normal numbers with the dtype and device of `like`."""
    dtype = torch.complex128 if like.is_complex() else torch.float64
    return torch.randn(shape, generator=source, dtype=dtype, device="cpu").to(like)
