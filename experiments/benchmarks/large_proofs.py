"""`certify` at the papers' largest sizes, each proof checked in floating point and exactly. It takes half an hour."""

import functools
from dataclasses import dataclass

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, footprint, time_once

MOST_MEGABYTES = 2**32 / 1e6  # 4 GiB


@dataclass
class Proved:
    gap: float  # as a fraction of scale
    verified: bool
    detail: str


def prove(A, time_limit):
    proof = time_once(lambda: tb.certify(A, time_limit=time_limit))
    cert = proof.result
    exact = time_once(lambda: tb.verify(A, cert, exact=True))
    verified = bool(exact.result and tb.verify(A, cert))

    argument = tb.certificate.Argument(int(cert.proof.argument))
    reason = tb.Reason(int(cert.reason))
    outcome = "verified" if verified else "REJECTED"
    detail = (
        f"[{cert.lower:.7f}, {cert.upper:.7f}] by {argument.name}, {reason.name}, in {proof.seconds:.1f} s; "
        f"{outcome} in {exact.seconds:.0f} s"
    )
    gap = (cert.upper - cert.lower) / tb.as_form(A).scale
    return Proved(float(gap), verified, detail)


def row(work, make, time_limit, most_gap):
    used = footprint(make, functools.partial(prove, time_limit=time_limit))
    proved = used.result
    met = proved.verified and proved.gap <= most_gap and used.megabytes < MOST_MEGABYTES
    detail = f"{proved.detail}; {used.megabytes:.0f} MB"
    return Row(f"{work}, {time_limit} s", "", f"gap {proved.gap:.1e} of scale", f"{most_gap:g}", met, detail)


def run():
    for seed in range(8):
        make = functools.partial(inputs.uniform_covariance, 10, 30, seed)
        yield row(f"(10, 30) covariance, seed {seed}", make, time_limit=300, most_gap=1e-6)
    for seed in (0, 3, 6):  # order 0 closes the first; of seeds 0 to 9 it leaves a gap for the other two
        make = functools.partial(tb.gallery.gaussian, 16, 16, seed=seed)
        yield row(f"Gaussian 16 × 16, seed {seed}", make, time_limit=300, most_gap=1e-3)
    for seed in range(4):
        make = functools.partial(tb.gallery.gaussian, 20, 20, seed=seed)
        yield row(f"Gaussian 20 × 20, seed {seed}", make, time_limit=900, most_gap=1e-3)
