"""Lower bounds on the smallest M-eigenvalue, each with a point that gives an upper bound. A file a method."""

import importlib
from typing import Any

from torchbiq.bounds.bilinear import round_bilinear
from torchbiq.bounds.block_discs import block_gershgorin
from torchbiq.bounds.bracket import Bracket
from torchbiq.bounds.branch import branch_and_bound
from torchbiq.bounds.convex import convex_sdp
from torchbiq.bounds.ellipsoid import ellipsoid, square_free
from torchbiq.bounds.gershgorin import Intervals, gershgorin
from torchbiq.bounds.grid import grid
from torchbiq.bounds.rank_one import best_rank_one
from torchbiq.bounds.sos import sos
from torchbiq.bounds.squared import squared_terms
from torchbiq.bounds.unfolding import unfolding

__all__ = [
    "Bracket",
    "Intervals",
    "NormBracket",
    "best_rank_one",
    "block_gershgorin",
    "branch_and_bound",
    "convex_sdp",
    "ellipsoid",
    "gershgorin",
    "grid",
    "round_bilinear",
    "sos",
    "spectral_norm",
    "square_free",
    "squared_terms",
    "unfolding",
]


def __getattr__(name: str) -> Any:
    """The norm's bound is made by `certify`, which is made of the others. So it lives there, and is fetched on use."""
    if name not in ("NormBracket", "spectral_norm"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("torchbiq.certificate.spectral_norm"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
