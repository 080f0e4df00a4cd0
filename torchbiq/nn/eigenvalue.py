"""An M-eigenvalue as a layer, warm-started from its last call, and the penalty that is built on it."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count, require_nonnegative
from torchbiq._choices import Which
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import is_traced, is_transforming, require_untraced
from torchbiq.eigen.biquadratic import MEigenpair, eigenpair, m_eig
from torchbiq.eigen.options import SIGNS, Arguments
from torchbiq.eigen.tracking import track
from torchbiq.forms import Form, FormLike, as_form
from torchbiq.forms.overflow import Overflow
from torchbiq.nn.warm_start import WarmStart


class MEigenvalue(torch.nn.Module):
    """The extreme M-eigenvalue, `(...)`, of tensors `(..., m, n, m, n)` that change a little at each call.

    A call starts from the last answer, from the next lowest local minima met so far, and from a few fresh points.
    It searches in full when there is no last answer of this shape, when the answer jumps to a new basin, and for
    sizes up to 3 × 3, where that is faster. The last answer, `x` and `y`, and its `rivals` are part of the
    `state_dict`; in eval mode they are used but not replaced. Under torch's transforms a dense tensor is searched in
    full.

    Args:
        which: "smallest" or "largest".
        fresh: new random starts at each call.
        seed: of those starts.

    Example:
        >>> A = tb.gallery.ling_5_2().requires_grad_()
        >>> smallest = tb.nn.MEigenvalue()(A)
        >>> smallest.backward()
        >>> round(smallest.item(), 6), A.grad.shape
        (-0.25, torch.Size([6, 6, 6, 6]))
    """

    rivals: Tensor | None = None  # (..., K, m + n)

    def __init__(self, which: Which = "smallest", fresh: int = 4, seed: int = 0) -> None:
        super().__init__()
        require_choice(which, SIGNS, "which")
        self.which = which
        self.fresh = require_count(fresh, "fresh", least=0)
        self.seed = seed
        self.reset()

    def reset(self) -> None:
        """Forget the last answer."""
        self.x: Tensor | None = None
        self.y: Tensor | None = None
        self.rivals = None
        self.calls = 0

    @property
    def _warm_start(self) -> WarmStart:
        return WarmStart(self.x, self.y, self.rivals, self.calls)

    def _last_points(self, form: Form) -> Tensor | None:
        """The last answer and its rivals, `(P, 1 + K, m + n)`, if they fit the form."""
        batch = form.batch_shape
        points = self._warm_start.points()
        if points is None or self.x is None or (self.x.shape, points.shape[-1]) != ((*batch, form.m), form.m + form.n):
            return None
        return points.to(form.device, torch.float64).reshape(batch.numel(), *points.shape[-2:])

    def eigenpair(self, A: FormLike) -> MEigenpair:
        """Like calling the module, but with the vectors and the status too."""
        if not (is_traced() and isinstance(A, Tensor) and A.layout == torch.strided):
            return self._from_last_answer(A, Overflow(A))
        pair = m_eig(A, self.which, seed=self.seed)
        transformed = torch.compiler.is_exporting() or is_transforming()
        if self.training and not transformed:
            self.x = pair.x.detach()
            self.y = pair.y.detach()
        return pair

    @full_precision_eager
    def _from_last_answer(self, A: FormLike, overflow: Overflow) -> MEigenpair:
        form = as_form(overflow.set_aside(A))
        require_untraced(form.tensors, "A sparse or factored form")
        request = Arguments(self.which, seed=self.seed + self.calls).checked()
        winner, rivals = track(form.detach(), self._last_points(form), request, self.fresh)
        pair = eigenpair(form, winner)._marked(overflow)
        if self.training and not overflow.marks:
            self.x = pair.x.detach().clone()
            self.y = pair.y.detach().clone()
            self.calls = self.calls + 1
            if rivals is not None:
                rivals = rivals.reshape(form.batch_shape + rivals.shape[1:]).to(form.dtype)
            self.rivals = rivals
        return pair

    def forward(self, A: FormLike) -> Tensor:
        return self.eigenpair(A).value

    def get_extra_state(self) -> Tensor:
        return self._warm_start.stored()

    def set_extra_state(self, state: Tensor | dict[str, Any]) -> None:
        self.x, self.y, self.rivals, self.calls = WarmStart.loaded(state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A checkpoint from before this module was added has no answer to start from, and needs none."""
        state_dict.setdefault(prefix + "_extra_state", WarmStart().stored())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"which={self.which!r}, fresh={self.fresh}"


class DefinitenessPenalty(torch.nn.Module):
    """`relu(margin - smallest M-eigenvalue)` of tensors `(..., m, n, m, n)`. A penalty of 0 is no proof.

    Args:
        margin: the least value that goes unpunished, in the tensor's unit.
        reduction: "mean" or "sum" over the batch, or "none" for `(...)`.
        fresh, seed: as for `MEigenvalue`.

    Example:
        >>> penalty = tb.nn.DefinitenessPenalty(margin=1.5)
        >>> round(penalty(tb.gallery.isotropic(mu=1.0)).item(), 6)
        0.5
    """

    def __init__(
        self, margin: float = 0.0, reduction: Literal["mean", "sum", "none"] = "mean", fresh: int = 4, seed: int = 0
    ) -> None:
        super().__init__()
        require_choice(reduction, ("mean", "sum", "none"), "reduction")
        self.margin = require_nonnegative(margin, "margin")
        self.reduction = reduction
        self.smallest = MEigenvalue("smallest", fresh, seed)

    def forward(self, A: FormLike) -> Tensor:
        shortfall = torch.relu(self.margin - self.smallest(A))
        if self.reduction == "none":
            return shortfall
        if self.reduction == "sum":
            return shortfall.sum()
        return shortfall.sum() / max(shortfall.numel(), 1)  # the mean of an empty batch is 0

    def extra_repr(self) -> str:
        return f"margin={self.margin}, reduction={self.reduction!r}"
