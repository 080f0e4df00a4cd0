"""An M-eigenvalue as a layer, warm-started from its last call, and the penalty that is built on it."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count, require_nonnegative
from torchbiq._choices import Which
from torchbiq._torch_compat import is_capturing, is_traced
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
from torchbiq.eigen.options import SIGNS
from torchbiq.eigen.tracking import tracked_pair
from torchbiq.forms import FormLike
from torchbiq.forms.overflow import Overflow
from torchbiq.nn.warm_start import WarmStart


class MEigenvalue(torch.nn.Module):
    """The extreme M-eigenvalue, `(...)`, of tensors `(..., m, n, m, n)` that change a little at each call.

    A call starts from the last answer, from the next lowest local minima met so far, and from a few fresh points.
    It searches in full when there is no last answer of this shape, when the answer jumps, and for sizes up to
    3 × 3, where that is faster. The last answer, `x` and `y`, and its `rivals` are part of the `state_dict`; in
    eval mode they are used but not replaced. Under torch.func, forward-mode AD and torch.export it searches in
    full, and keeps nothing.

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
    def calls(self) -> int:
        """How many answers it has kept. It is held in a tensor, so that one compiled graph serves every call."""
        return int(self._calls)

    @calls.setter
    def calls(self, count: int) -> None:
        self._calls = torch.tensor(count, device="cpu")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if "calls" in state:  # as the first releases pickled it
            self.calls = vars(self).pop("calls")

    def eigenpair(self, A: FormLike) -> MEigenpair:
        """Like calling the module, but with the vectors and the status too."""
        if torch.compiler.is_exporting() or (is_traced() and not is_capturing()):
            return m_eig(A, self.which, seed=self.seed)
        overflow = Overflow(A)
        last = WarmStart(self.x, self.y, self.rivals).starts()
        pair, rivals = tracked_pair(overflow.set_aside(A), last, self._calls, self.which, self.fresh, self.seed)
        if self.training:
            self._keep([pair.x.detach().clone(), pair.y.detach().clone(), rivals], overflow)
        return pair._marked(overflow)

    def _keep(self, answer: list[Tensor], overflow: Overflow) -> None:
        """Keep x, y and the rivals, unless the step has overflowed and so will be skipped."""
        step: Tensor | int = 1
        if overflow.marks:
            if not is_capturing():
                return
            # A graph cannot branch, so it writes the last answer again, or zeros for none.
            is_skipped = overflow.rows.any()
            last = [self.x, self.y, answer[2][..., :0, :] if self.rivals is None else self.rivals]
            fits = all(old is not None and old.shape == new.shape for old, new in zip(last, answer, strict=True))
            kept = [old.to(new) if fits and old is not None else 0 for old, new in zip(last, answer, strict=True)]
            answer = [torch.where(is_skipped, old, new) for old, new in zip(kept, answer, strict=True)]
            step = (~is_skipped).cpu()
        self.x, self.y, rivals = answer
        self.rivals = rivals if rivals.shape[-2] > 0 else None
        self._calls = self._calls + step

    def forward(self, A: FormLike) -> Tensor:
        return self.eigenpair(A).value

    def get_extra_state(self) -> Tensor:
        return WarmStart(self.x, self.y, self.rivals, self.calls).stored()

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
