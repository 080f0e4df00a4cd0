"""Finds the rows of a batch on which a function raises, so that it can be called without them.

`torch.linalg` and `torch.distributions` raise for a whole batch if one row is outside their domain. Their own checks
usually show which rows those are. That is only a guess at the batch's layout, so further calls must bear it out.
Failing that, the rows are bisected.
"""

import traceback
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbiq._checks import NonFiniteError
from torchbiq._torch_compat import DISTRIBUTION_CHECK, LinAlgError, is_linalg_failure

R = TypeVar("R")

_CHOLESKY = (torch.linalg.cholesky, torch.cholesky, Tensor.cholesky)
_BY_LU = (torch.linalg.inv, torch.inverse, Tensor.inverse, torch.linalg.solve, torch.linalg.lu_factor)


def is_domain_error(error: Exception) -> bool:
    """Whether an error is about the numbers at one point, so that another point may do."""
    if isinstance(error, NonFiniteError | OverflowError) or is_linalg_failure(error):
        return True
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    return isinstance(error, ValueError) and innermost.f_globals.get("__name__", "").startswith("torch.distributions.")


def _bad_matrices(function: object, matrices: Tensor, upper: bool) -> Tensor:
    bad = ~matrices.isfinite().all((-2, -1))
    if function in _CHOLESKY:
        return bad | (torch.linalg.cholesky_ex(matrices, upper=upper).info != 0)
    if function in _BY_LU:
        return bad | (torch.linalg.lu_factor_ex(matrices).info != 0)
    return bad


class _Witness(TorchFunctionMode):
    """Keeps the mask of the last check or decomposition that may have failed. It changes no result."""

    failed: Tensor | None = None

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function is DISTRIBUTION_CHECK:
            self.failed = ~args[0]
        try:
            return function(*args, **kwargs)
        except LinAlgError:
            if args and isinstance(args[0], Tensor) and args[0].ndim >= 2:
                self.failed = _bad_matrices(function, args[0].detach(), kwargs.get("upper", False))
            raise

    def blamed(self, like: Tensor) -> Tensor:
        """The rows, if one axis of the mask can hold them, or if they lead it together with other axes."""
        count = len(like)
        if self.failed is None or self.failed.numel() % count:
            return torch.zeros_like(like)
        failed = self.failed.to(like.device)
        if failed.shape.count(count) > 1:
            return torch.zeros_like(like)
        if count in failed.shape:
            failed = failed.movedim(failed.shape.index(count), 0)
        return failed.reshape(count, -1).any(1)


def result_or_none(function: Callable[..., R], *arguments: Tensor) -> R | None:
    """None if the call raises a domain error."""
    try:
        return function(*arguments)
    except Exception as error:
        if not is_domain_error(error):
            raise
        return None


def _bisected(attempt: Callable[[Tensor], object], rows: Tensor) -> Tensor:
    """Those of the `rows` on which `attempt` succeeds, given that it fails on them all together."""
    places = rows.nonzero()[:, 0]
    passed = torch.zeros_like(rows)
    if len(places) <= 1:
        return passed
    for half in places.chunk(2):
        some = torch.zeros_like(rows).index_fill(0, half, True)
        passed |= _bisected(attempt, some) if result_or_none(attempt, some) is None else some
    return passed


def _witnessed(attempt: Callable[[Tensor], R], rows: Tensor) -> tuple[R | None, Tensor]:
    """The result, or None and the rows that a failed check blames."""
    with _Witness() as witness:
        result = result_or_none(attempt, rows)
    return result, torch.zeros_like(rows) if result is not None else witness.blamed(rows)


def _is_borne_out(attempt: Callable[[Tensor], object], rows: Tensor, blamed: Tensor) -> bool:
    """Whether every second of the `blamed` rows, tried alone, is blamed again, and no other row is."""
    if not blamed.any() or (blamed & ~rows).any():
        return False
    sample = blamed & (blamed.cumsum(0) % 2 == 1)
    _, blamed_again = _witnessed(attempt, sample)
    return torch.equal(blamed_again, sample)


def on_passing_rows(attempt: Callable[[Tensor], R], rows: Tensor) -> tuple[Tensor, R | None]:
    """Those of the `rows` that raise no domain error, and the result on them. It is None if there are none.

    `attempt` takes a mask of rows, and must put harmless numbers in place of the others.
    """
    kept = rows
    while kept.any():
        result, blamed = _witnessed(attempt, kept)
        if result is not None:
            return kept, result
        if not _is_borne_out(attempt, kept, blamed):
            kept = _bisected(attempt, rows)
            return kept, result_or_none(attempt, kept) if kept.any() else None
        kept = kept & ~blamed
    return kept, None
