"""Certificates for tensors up to 3 × 3, straight from a native kernel. Few need any of the other stages."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbiq._progress import Deadline
from torchbiq.certificate.checker import verify
from torchbiq.certificate.result import BY_ROW, Certificate, Proof, Reason
from torchbiq.eigen.backends import native_backend
from torchbiq.eigen.backends.base import Job, Native
from torchbiq.eigen.options import SearchOptions
from torchbiq.native.cuda import CudaError
from torchbiq.native.cuda.programs import Task
from torchbiq.native.small import Goal, Progress, Proofs, Report, Search

_TENSORS = ("lower", "upper", "x", "y", "verdict", "closed", "reason")


def small_prover(request: SearchOptions, device: torch.device, m: int, n: int) -> Native | None:
    """The backend for `prove`, if there is one."""
    return native_backend(request, device, Job(Task.PROVE, (m, n))) if {m, n} <= {2, 3} else None


def prove(
    backend: Native, entries: Tensor, search: Search, goal: Goal, deadline: Deadline, report: Report | None = None
) -> Proofs:
    """The backend's brackets of `(..., m, n, m, n)`, checked by torch unless it is trusted."""
    proofs = backend.prove(entries, search, goal, deadline, report)
    if backend.is_trusted:
        return proofs
    cert = _certificate(proofs, goal.tol)._map(_shaped_like(entries))
    holds = verify(entries, cert if search.sign > 0 else cert.mirrored()).flatten()
    if holds.all():
        return proofs
    if (~holds & (proofs.progress <= int(Progress.OPEN))).any():
        raise CudaError("torch rejected a proof of it")
    # What torch has not confirmed is no bound.
    reached = proofs.progress.masked_fill(~holds & (proofs.progress != int(Progress.TOO_LARGE)), Progress.NO_UPPER)
    return proofs._replace(lower=proofs.lower.masked_fill(~holds, -torch.inf), progress=reached)


def _certificate(proofs: Proofs, tol: float) -> Certificate:
    reason = torch.full_like(proofs.verdict, Reason.FINISHED)
    proof = Proof(proofs.argument, proofs.multiplier, {}, {})
    ends = (proofs.lower, proofs.upper)
    return Certificate(*ends, proofs.x, proofs.y, proofs.verdict, proof, proofs.closed, tol, reason)


def _shaped_like(entries: Tensor) -> Callable[[Tensor], Tensor]:
    """Gives a tensor that leads with the flat batch the axes of the batch of `entries`."""
    return lambda tensor: tensor.reshape(entries.shape[:-4] + tensor.shape[1:])


def completed(
    entries: Tensor, proofs: Proofs, tol: float, by_stages: Callable[[Tensor], Certificate], if_late: Reason
) -> Certificate:
    """The certificate of `entries`, `(..., m, n, m, n)`. The tensors that `proofs` leaves open go to `by_stages`."""
    cert = _certificate(proofs, tol)
    if proofs.progress.any():
        if (proofs.progress == Progress.TOO_LARGE).any():
            return by_stages(entries)  # all of them, so that an error names the right batch index
        is_late = proofs.progress == Progress.LATE
        assert cert.reason is not None
        cert.reason.masked_fill_(is_late, if_late)
        rows = ((proofs.progress != Progress.FINISHED) & ~is_late).nonzero()[:, 0]
        if len(rows):
            _write_rows(cert, rows, by_stages(entries.reshape(-1, *entries.shape[-4:])[rows]))
    return cert._map(_shaped_like(entries))


def _write_rows(cert: Certificate, rows: Tensor, part: Certificate) -> None:
    for name in _TENSORS:
        getattr(cert, name)[rows] = getattr(part, name)
    cert.proof.argument[rows] = part.proof.argument
    cert.proof.multiplier[rows] = part.proof.multiplier if part.proof.multiplier.numel() else 0
    for name in BY_ROW:
        evidence = getattr(part.proof, name)
        getattr(cert.proof, name).update({int(rows[place]): tensor for place, tensor in evidence.items()})
