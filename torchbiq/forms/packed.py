"""A dense or factored form as lists of tensors, which is all that an operator can take."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbiq._arrays import real_tensor
from torchbiq._operators import as_scalar
from torchbiq._torch_compat import is_capturing
from torchbiq.forms.base import Form
from torchbiq.forms.dense import DenseForm
from torchbiq.forms.factored import FactoredForm
from torchbiq.forms.samples import _SinglePrecisionCovariance
from torchbiq.forms.shapes import bilinear_size


def is_captured(A: object) -> bool:
    """Whether a graph is being captured, and `A` can go into it."""
    is_dense = isinstance(A, Tensor) and A.layout == torch.strided
    return is_capturing() and (is_dense or isinstance(A, (DenseForm, FactoredForm)))


class Packed(NamedTuple):
    """What a search needs of a form.

    Attributes:
        stored: the entries; or the factors, the weights and any shift.
        unrounded: of a float32 factored form, the same tensors of its float64 twin; or a covariance's
            divisor, `()`, and samples.
    """

    stored: list[Tensor]
    unrounded: list[Tensor]

    @classmethod
    def of(cls, A: Tensor | Form) -> Self:
        if not isinstance(A, FactoredForm):
            entries = A.to_dense() if isinstance(A, Form) else real_tensor(A, "A")
            bilinear_size(entries.shape)
            return cls([entries], [])
        if A._unrounded is not None:
            twin = A._unrounded.tensors[: len(A._squares)]
            return cls(A._squares, [tensor.detach() for tensor in twin])
        if isinstance(A, _SinglePrecisionCovariance):
            return cls(A._squares, [as_scalar(A.count), A.samples])
        return cls(A._squares, [])

    @property
    def batch_shape(self) -> torch.Size:
        return self.stored[0].shape[: -4 if len(self.stored) == 1 else -3]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.stored[0].shape[-2], self.stored[0].shape[-1]

    def detach(self) -> "Packed":
        return Packed([tensor.detach() for tensor in self.stored], self.unrounded)

    def form(self) -> Form:
        """The form again, outside the graph."""
        if len(self.stored) == 1:
            return DenseForm(self.stored[0])
        if self.unrounded and self.unrounded[0].ndim == 0:
            count, samples = self.unrounded
            return _SinglePrecisionCovariance.of(*self.stored, samples=samples, count=count.item())
        form = FactoredForm._unchecked(*self.stored)
        if self.unrounded:
            form._unrounded = FactoredForm._unchecked(*self.unrounded)
            form._rounded_to = torch.float32
        return form
