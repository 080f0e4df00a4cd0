"""Modules for training through an M-eigenvalue, a covariance tensor or a spectral norm."""

from torchbiq.nn.eigenvalue import DefinitenessPenalty, MEigenvalue
from torchbiq.nn.spectral import spectral_norm
from torchbiq.nn.streaming import StreamingCovariance

__all__ = ["DefinitenessPenalty", "MEigenvalue", "StreamingCovariance", "spectral_norm"]
