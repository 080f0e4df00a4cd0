"""Closes a bracket around the smallest M-eigenvalue: the cheapest bound first, and only open problems go on."""

import contextlib
import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_nonnegative
from torchbiq._choices import BackendName, Until, Which
from torchbiq._precision import full_precision_eager
from torchbiq._progress import MIN_STAGE_SECONDS, Deadline, progress, show
from torchbiq._torch_compat import is_traced
from torchbiq.bounds.bracket import Scaled
from torchbiq.certificate.incumbents import Incumbents
from torchbiq.certificate.result import Certificate, Reason
from torchbiq.certificate.small import completed, prove, small_prover
from torchbiq.certificate.stages import Prover
from torchbiq.eigen.backends import placement, with_fallback
from torchbiq.eigen.backends.base import small_search
from torchbiq.eigen.options import SIGNS, Arguments, SearchOptions
from torchbiq.forms import Form, FormLike, as_form
from torchbiq.native import small


@full_precision_eager
@torch.no_grad()
def certify(
    A: FormLike,
    tol: float = 1e-6,
    until: Until = "gap",
    time_limit: float | None = 60.0,
    seed: int = 0,
    *,
    rtol: float | None = 1e-3,
    backend: BackendName = "auto",
    which: Which = "smallest",
) -> Certificate:
    """Bracket the smallest or the largest M-eigenvalue of each tensor, and prove the bracket.

    The problem is NP-hard, so a large tensor may come back with a wide bracket. It is valid all the same, and
    `reason` and `explain()` say why it is wide. After the first second, Ctrl-C ends the work as the time limit would.

    Args:
        A: `(..., m, n, m, n)`, as a tensor, an array, a sparse tensor or a Form.
        tol: the width at which a bracket counts as closed, relative to the largest entry.
        until: "gap" works until each bracket is closed, and "verdict" only until its sign is known.
        time_limit: seconds for the whole batch, or None. One pass for a witness and a first bound always runs.
        seed: of the local search.
        rtol: under "gap", work goes on until the bracket is also this narrow beside the value, or as narrow as
            rounding allows. None goes by `tol` alone, and so does a value that is 0 to rounding.
        backend: as for `m_eig`. The native kernels do the search, and up to 3 × 3 the whole proof of order 0.
        which: "smallest" or "largest". The verdicts of the largest are `NEGATIVE_DEFINITE` and `NOT_NSD`.

    Returns:
        A `Certificate` with `lower <= eigenvalue <= upper`, both `(...)`, the `verdict` on its sign, a witness `x`,
        `y`, and the `proof` that `verify` checks.

    Example:
        >>> cert = tb.certify(tb.gallery.quartz())
        >>> tb.Verdict(cert.verdict).name
        'POSITIVE_DEFINITE'
        >>> bool(29.49 < cert.lower <= cert.upper < 29.50)
        True
    """
    require_choice(which, tuple(SIGNS), "which")
    require_choice(until, ("gap", "verdict"), "until")
    request = Arguments(seed=seed, backend=backend).checked()
    tol = require_nonnegative(tol, "tol")
    if rtol is not None:
        rtol = require_nonnegative(rtol, "rtol")
    call = _Call(tol, rtol, until == "verdict", SIGNS[which], Deadline(time_limit))
    entries = None if is_traced() else small.plain_entries(A)
    if entries is None:
        cert = call.of_form(as_form(A), request)
    else:
        cert = with_fallback(functools.partial(call.of_small, entries), request, entries.device)
    return cert if which == "smallest" else cert.mirrored()


@dataclass(frozen=True)
class _Call:
    """What one call of `certify` asks for. Its methods bracket the smallest M-eigenvalue of `sign` times a form."""

    tol: float
    rtol: float | None
    sign_only: bool
    sign: int
    deadline: Deadline

    def of_small(self, entries: Tensor, request: SearchOptions) -> Certificate:
        """A plain array up to 3 × 3 goes straight to its kernel."""
        backend = small_prover(request, entries.device, *entries.shape[-2:])
        if backend is None:
            return self.by_stages(as_form(entries), request)
        search = small_search(replace(request, sign=self.sign))
        goal = small.Goal.of(self.tol, self.sign_only, self.rtol)._replace(tries_discs=True)
        state = self.deadline.progress_state
        # Catching Ctrl-C would cost a tenth of a call on one tensor.
        with state.catching_ctrl_c() if small.may_last(entries) else contextlib.nullcontext():
            with small.progress_report(entries, "certify") as report:
                deadline = self.deadline.fraction_of_time(1, MIN_STAGE_SECONDS)
                proofs = prove(backend, entries, search, goal, deadline, report)
            if_late = Reason.INTERRUPTED if state.interrupted else Reason.TIME
            return completed(entries, proofs, self.tol, lambda rest: self.by_stages(as_form(rest), request), if_late)

    def of_form(self, form: Form, request: SearchOptions) -> Certificate:
        """Up to 3 × 3 a kernel is one of the stages, and leaves little to the others."""
        has_kernel = small_prover(request, form.device, form.m, form.n) is not None
        return self.by_stages(form, request, may_move=not has_kernel)

    def by_stages(self, form: Form, request: SearchOptions, may_move: bool = True) -> Certificate:
        placed = form.to(placement.of_proof(form, request)) if may_move else form

        def run(request: SearchOptions) -> Certificate:
            batch = Scaled(placed if self.sign > 0 else -placed)
            return _run_stages(Incumbents(batch, self.tol, self.sign_only, self.rtol), self.deadline, request)

        with self.deadline.progress_state.catching_ctrl_c():
            return with_fallback(run, request, placed.device)._on(form.device)


def _run_stages(incumbents: Incumbents, deadline: Deadline, request: SearchOptions) -> Certificate:
    count = len(incumbents.lower)
    rows = torch.arange(count, device=incumbents.lower.device)
    with progress(count, "certify", "tensor") as bar:
        for place, stage in enumerate(Prover(incumbents, deadline, request).plan()):
            if len(rows) == 0:
                break
            if not stage.always and deadline.passed():
                incumbents.reason[rows] = Reason.TIME
                break
            show(deadline.progress_state, bar, stage.name)
            stage.run(rows)
            if place > 0:  # the first stage leaves every problem without a witness
                before = len(rows)
                rows = incumbents.still_open(rows)
                bar.update(before - len(rows))
    return incumbents.certificate(rows, deadline.progress_state.interrupted)
