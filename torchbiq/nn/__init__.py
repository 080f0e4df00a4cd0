"""Modules for training through an M-eigenvalue."""

from torchbiq.nn.eigenvalue import DefinitenessPenalty, MEigenvalue
from torchbiq.nn.streaming import StreamingCovariance

__all__ = ["DefinitenessPenalty", "MEigenvalue", "StreamingCovariance"]
