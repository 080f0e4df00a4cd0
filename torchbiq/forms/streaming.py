"""What a stream of samples keeps of its past: their moments, or the last samples themselves.

The fields of both records are the names of `nn.StreamingCovariance`'s buffers, so they are stored.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import NonFiniteError, require_finite
from torchbiq._ranks import Group
from torchbiq.forms.factored import FactoredForm
from torchbiq.forms.sample_covariance import covariance
from torchbiq.forms.samples import centre


class Moments(NamedTuple):
    """Of any number of samples, in `(mn)²` numbers."""

    count: Tensor  # type: ignore[assignment]  # ()
    mean: Tensor  # (m, n)
    scatter: Tensor  # (m, n, m, n): the sum of the centred samples' outer products

    @property
    def held(self) -> int:
        return int(self.count)

    def of_batch(self, samples: Tensor, group: Group) -> "Moments":
        """The record of these samples `(T, m, n)` alone, together with the other ranks'."""
        count = group.sum(self.count.new_tensor(len(samples)))
        if group or len(samples) == 0:
            mean = group.sum(samples.sum(0)) / count.clamp_min(1)
            require_finite(mean, 2, "samples")  # on every rank, if on one
            centred = samples - mean
        else:
            centred, mean = centre(samples)
        return Moments(count, mean, group.sum(torch.einsum("tij,tkl->ijkl", centred, centred)))

    def merged(self, later: "Moments") -> "Moments":
        """By the formula of Chan, Golub and LeVeque, in which a large mean costs no accuracy."""
        count = self.count + later.count
        later_weight = later.count / count.clamp_min(1).double()
        delta = later.mean - self.mean
        between = self.count * later_weight * delta[:, :, None, None] * delta
        return Moments(count, self.mean + later_weight * delta, self.scatter + later.scatter + between)

    def covariance(self, correction: float, shrinkage: float | str | None) -> Tensor:
        dense = self.scatter / (self.count.double() - correction)
        if shrinkage is None:
            return dense
        matrix = dense.reshape(self.mean.numel(), -1)
        shrunk = (1 - float(shrinkage)) * matrix
        shrunk.diagonal().add_(float(shrinkage) * matrix.diagonal().mean())
        return shrunk.view(dense.shape)


class Window(NamedTuple):
    """The last samples, with the newest at the end. Until there are enough, zeros fill the front."""

    count: Tensor  # type: ignore[assignment]  # (): of all samples so far
    samples: Tensor  # (window, m, n)

    @property
    def held(self) -> int:
        return min(int(self.count), len(self.samples))

    def _held_samples(self) -> Tensor:
        return self.samples[len(self.samples) - self.held :]

    def of_batch(self, samples: Tensor, group: Group) -> "Window":
        """The record of these samples `(T, m, n)` alone, in rank order with the other ranks'. It has no filling."""
        # A sample that is too old to be kept is still bad input, and every rank must learn of it.
        if group.sum((~samples.isfinite()).any().long()):
            raise NonFiniteError("samples holds NaN or infinity; remove or replace those entries.")
        last, count = group.last_rows(samples, len(self.samples))
        return Window(self.count.new_tensor(count), last)

    def merged(self, later: "Window") -> "Window":
        newer = later._held_samples()
        return Window(self.count + later.count, torch.cat([self.samples[len(newer) :], newer]))

    def covariance(self, correction: float, shrinkage: float | str | None) -> FactoredForm:
        return covariance(self._held_samples(), correction, shrinkage=shrinkage)
