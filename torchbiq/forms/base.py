"""The `Form` protocol: a batch of biquadratic tensors, however it is stored."""

import math
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry
from torchbiq._linalg import eigh
from torchbiq._memory import chunk_bytes, chunks, require_memory
from torchbiq._progress import Deadline
from torchbiq.forms.dense_kernels import contracted, symmetric_part
from torchbiq.forms.diagonal import DiagonalEntry
from torchbiq.forms.discs import Discs, off_diagonal, star_sum
from torchbiq.forms.floating_point import EPS, SMALLEST, UNDERFLOW, UNDERFLOW_IN_A_NORM
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.origin import Expanded, Source, Term
from torchbiq.forms.rounding import dense_error, one_term
from torchbiq.forms.stored import Stored
from torchbiq.forms.units import axis_spreads

#: The largest mn whose dense matrix is built where something else would do: it takes 128 MiB.
MOST_EXPANDED = 4096
_SCALE_ERROR = 1.01  # a form computes its scale in its own precision


class Bound(NamedTuple):
    """A lower bound on the smallest M-eigenvalue of each of P forms.

    Attributes:
        lower: `(P,)`, with its rounding allowed for.
        argument: the name of the `Argument` by which `verify` checks it. For "OWN" it asks the form again.
    """

    lower: Tensor
    argument: str = "OWN"


class Form(Stored):
    """A batch of biquadratic forms `f(x, y) = Σ a[i,j,k,l] x[i] y[j] x[k] y[l]`, however they are stored.

    `A(x, y)` evaluates them, and `A.to_dense()` gives the entries, `(..., m, n, m, n)`. `A + B`, `A - B`, `-A`,
    `c * A` and `A / c` broadcast over the batch. They keep a storage that all operands have, and a proof about the
    result allows for their rounding. Every method that is not abstract has a default, which a subclass may improve.
    """

    most_unfolded: float = math.inf  #: the largest mn at which `certify` may build the dense matrix

    # Sums need every storage, and each of those needs this class. So the package's `__init__` joins them.
    _arithmetic: ClassVar["Arithmetic"]
    _sum_is_exact = False  # whether `plus` only joins the stored numbers

    __array_ufunc__ = None  # NumPy then leaves `array * form` to the form

    @abstractmethod
    def _dense(self) -> Tensor:
        """The entries, `(..., m, n, m, n)`, differentiable in the stored tensors."""

    @abstractmethod
    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        """`f(x, y)` for checked vectors whose leading axes broadcast with the batch. It is differentiable."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The entries `a[i,j,i,j]`, `(..., m, n)`."""

    @abstractmethod
    def kernel(self) -> BiquadraticKernel:
        """The kernel of a form with one batch axis."""

    @property
    @abstractmethod
    def stored(self) -> int:
        """How many numbers one form holds."""

    @property
    def cost(self) -> int:
        """Roughly the floating-point operations in one gradient."""
        return 4 * self.stored

    @property
    def expansion_cost(self) -> int:
        """Roughly the floating-point operations in `to_dense`. It is 0 if the entries are only copied."""
        return self.cost * self.m * self.n // 2

    @property
    def kernel_is_dense(self) -> bool:
        """Whether `kernel` pays the `expansion_cost`."""
        return False

    @property
    def entry_count(self) -> int:
        """How many numbers a pass over the entries of one form holds."""
        return (self.m * self.n) ** 2

    @property
    def held_entries(self) -> Tensor | None:
        """`to_dense()`, if that is what the forms are stored in."""
        return None

    def _largest_entry(self) -> Tensor:
        """The scale where no cheap rule gives it. Beyond `MOST_EXPANDED`, the diagonal stands for all entries."""
        flat = self.detach().flatten()
        size = self.m * self.n
        if size > MOST_EXPANDED:
            sizes = torch.maximum(-flat.extreme_diagonal(1).value, flat.extreme_diagonal(-1).value)
        else:
            parts = chunks(flat.batch_shape[0], 16 * size**2)
            sizes = torch.cat([largest_entry(flat.select(part).to_dense(), 4) for part in parts])
        return sizes.reshape(self.batch_shape)

    def is_within(self, width: Tensor, tol: float) -> Tensor:
        """Whether `width <= tol * scale`, `(...)`, without computing the scale where `magnitude` settles it."""
        possible = width <= 2 * tol * self.magnitude
        if not possible.any():
            return possible
        return width <= tol * self.scale

    def to_dense(self) -> Tensor:
        """The entries, `(..., m, n, m, n)`, as they were given: not symmetrised."""
        if self.stored < (self.m * self.n) ** 2:
            size = self.batch_shape.numel() * (self.m * self.n) ** 2 * self.dtype.itemsize
            require_memory(size, f"The dense array of {self!r}", "m_eig and certify work without it.")
        return self._dense()

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """`f(x, y)` for `x` of shape `(..., m)` and `y` of shape `(..., n)`; batch axes broadcast."""
        x = real_tensor(x, "x").to(self.device)
        y = real_tensor(y, "y").to(self.device)
        if x.shape[-1:] != (self.m,) or y.shape[-1:] != (self.n,):
            raise ValueError(
                f"x and y must end in sizes {self.m} and {self.n}, not {tuple(x.shape)} and {tuple(y.shape)}."
            )
        try:
            torch.broadcast_tensors(self.exemplar, x[..., 0], y[..., 0])
        except RuntimeError:
            raise ValueError(
                f"x {tuple(x.shape)} and y {tuple(y.shape)} do not broadcast against the batch of {self!r}."
            ) from None
        dtype = torch.promote_types(self.dtype, torch.promote_types(x.dtype, y.dtype))
        return self._cast(dtype)._evaluate(x.to(dtype), y.to(dtype))

    def __add__(self, other: "Form | ArrayLike") -> "Form":
        if isinstance(other, int) and other == 0:  # `sum` starts with it
            return self
        return self._arithmetic.add(self, self._arithmetic.summand(other))

    __radd__ = __add__

    def __sub__(self, other: "Form | ArrayLike") -> "Form":
        return self + -self._arithmetic.summand(other)

    def __rsub__(self, other: "Form | ArrayLike") -> "Form":
        return -self + other

    def __mul__(self, number: ArrayLike | Fraction) -> "Form":
        return self._arithmetic.scale(self, number, 1)

    __rmul__ = __mul__

    def __truediv__(self, number: ArrayLike | Fraction) -> "Form":
        return self._arithmetic.scale(self, number, -1)

    def scaled(self, times: Callable[[Tensor], Tensor]) -> "Form | None":
        """A multiple in the form's own storage, for `c * A` and `A / c`. None leaves it to the general one.

        Args:
            times: multiplies a tensor that leads with the batch axes. Apply it to one in which the form is linear.
        """
        return None

    def plus(self, other: "Form") -> "Form | None":
        """The sum with a form of the same shape and dtype, in the form's own storage; or None, as for `scaled`."""
        return None

    def suggested_starts(self, sign: int, deadline: Deadline) -> Tensor | None:
        """Points that a search of a flat batch tries beside its random ones, or None.

        Args:
            sign: 1 if it looks for the smallest value, and -1 for the largest.
            deadline: by when they are wanted.

        Returns:
            Unit vectors x and y side by side, in float64, `(P, S, m + n)`.
        """
        return None

    def extreme_diagonal(self, sign: int) -> DiagonalEntry:
        """The lowest diagonal entry of each form of a flat batch, or the highest if `sign` is -1."""
        diagonal = self.diagonal().flatten(1)
        return DiagonalEntry(*(diagonal.min(1) if sign > 0 else diagonal.max(1)))

    def first_bound(self) -> Bound:
        """A cheap lower bound of `normalised` forms, with which `certify` begins.

        By default it is Gershgorin's. Where the entries are too many, it is `-mn` times the largest of them.
        """
        size = self.m * self.n
        if size > MOST_EXPANDED:  # |f| is at most that entry times the squared 1-norms of x and y
            return Bound(-size * _SCALE_ERROR * self.magnitude)
        parts = chunks(self.batch_shape[0], 32 * size**2, chunk_bytes(self.magnitude))
        return Bound(torch.cat([self.select(part).discs().lowest for part in parts]), "GERSHGORIN")

    def discs(self) -> Discs:
        """Gershgorin's discs of `normalised` forms."""
        entries = self.to_dense()
        radii = star_sum(off_diagonal(entries).abs_())
        error = dense_error(entries) + self.entry_error() + EPS * self.scale
        return Discs.widened(torch.einsum("pijij->pij", entries), radii, self.m * self.n, error)

    def squared_sides(self) -> Tensor:
        """`(P, 2)`: whether each form of a flat batch has only squares of x, and whether only squares of y."""
        present = symmetric_part(self.to_dense()) != 0
        products_of_x = present.any(4).any(2)
        products_of_y = present.any(3).any(1)
        return torch.stack([~products.triu(1).flatten(1).any(1) for products in (products_of_x, products_of_y)], 1)

    def partial_trace(self, matrices: Tensor, side: int) -> Tensor:
        """Of a flat batch, contracted on the other side with symmetric `matrices`, `(P, size, size)`.

        For `side` 0 it is `Σ a[i,j,k,l] matrices[j,l]`, `(P, m, m)`. Only its symmetric part counts.
        Where the entries are too many, the default applies the kernel at each eigenvector of the matrices.
        """
        size = (self.m, self.n)[side]
        if self.m * self.n <= MOST_EXPANDED:
            return contracted(self.to_dense(), matrices, side)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self.tensors):
            raise TypeError(f"{self!r} needs a partial_trace of its own to be differentiated here. Pass A.detach().")
        kernel = self.kernel()
        values, vectors = eigh(matrices)
        total = torch.diag_embed((kernel.shift * values.sum(1))[:, None].expand(-1, size))
        for part in chunks(values.shape[1], 8 * len(values) * (kernel.workspace + 4 * (self.m + self.n) ** 2)):
            other = vectors[..., part]
            own = other.new_zeros(len(other), size, other.shape[2])
            blocks = kernel.quadratic(own, other, 0) if side == 0 else kernel.quadratic(other, own, 1)
            total += torch.einsum("ps,psik->pik", kernel.unit[:, None] * values[:, part], blocks)
        return total

    def spreads(self) -> tuple[Tensor, Tensor]:
        """The units of the rows, `(P, m)`, and of the columns, `(P, n)`, of a flat batch of positive forms."""
        return axis_spreads(self.diagonal().clamp_min(0))

    def in_units(self, rows: Tensor, columns: Tensor) -> "Form | None":
        """`f(x / rows, y / columns)` of a flat float64 batch, for a search. None if the storage cannot hold that."""
        return None

    def terms(self) -> tuple[Term, ...]:
        """The caller's own numbers, whose terms add up to these forms exactly. Empty if they are no longer known."""
        if self._terms is not None:
            return self._terms
        return one_term(self, self.precise()._source())

    def _source(self) -> Source:
        return Expanded(self)

    @property
    def _roundings(self) -> float:
        """The most roundings between the caller's numbers and a value, in any one of its terms."""
        return 2 * self.m * self.n

    def value_error(self, x: Tensor, y: Tensor) -> Tensor:
        """How far the computed value of `normalised` forms can be from the true one at the computed unit vectors.

        It is the roundings in one term, times the sum of the terms' sizes (Higham, chapter 3). So it is 0 where every
        term has a factor that is 0.
        """

        def of_terms(size: Callable[[Tensor], Tensor]) -> Tensor:
            tensors = [size(tensor) if tensor.is_floating_point() else tensor for tensor in self.tensors]
            return self.with_tensors(tensors)(size(x), size(y))

        of_unit_vectors = 2 * (self.m + self.n) + 16  # their lengths, in each of four factors, and a few to spare
        error = (self._roundings + of_unit_vectors) * EPS / 2 * of_terms(torch.abs)
        if self.slack is not None:
            error = error + self.slack
        if (error == 0).any():  # a term with a factor that is 0 cannot underflow
            return error + UNDERFLOW * of_terms(lambda tensor: tensor.sign().abs()).sign()
        return error + UNDERFLOW

    def entry_error(self) -> Tensor:
        """How far `to_dense()` of `normalised` forms can be off in Frobenius norm, beyond a rounding of each entry."""
        return UNDERFLOW_IN_A_NORM * self.magnitude.sign()

    def _storage_error(self) -> Tensor:
        """What a rounding of each stored number can do to a value, or to a row sum of the unfolding, `(...)`."""
        return self.m * self.n * (EPS * self.magnitude + SMALLEST * self.magnitude.sign())

    def _carried_error(self) -> Tensor | float:
        """The part of a form's own margins that a sum or a multiple in the same storage does not keep."""
        return 0.0

    def _error_of_underflow(self, operand: "Form", size: Tensor) -> Tensor | float:
        """What the stored numbers lost to underflow, where these forms are `operand` times numbers of that `size`."""
        return 0.0


class Arithmetic(Protocol):
    """What the operators of `Form` call: the module `arithmetic`."""

    def summand(self, A: Form | ArrayLike) -> Form: ...

    def add(self, first: Form, second: Form) -> Form: ...

    def scale(self, given: Form, data: ArrayLike | Fraction, power: int) -> Form: ...
