"""`certify` at the papers' largest sizes, each proof checked in floating point and exactly. It takes half an hour."""

import functools
import time

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, footprint


def proved(A, time_limit):
    start = time.perf_counter()
    cert = tb.certify(A, time_limit=time_limit)
    seconds = time.perf_counter() - start
    gap = float((cert.upper - cert.lower) / tb.as_form(A).scale)
    verified = bool(tb.verify(A, cert))
    start = time.perf_counter()
    verified &= bool(tb.verify(A, cert, exact=True))
    argument = tb.certificate.Argument(int(cert.proof.argument))
    reason = tb.Reason(int(cert.reason))
    detail = f"[{cert.lower:.7f}, {cert.upper:.7f}] by {argument.name}, {reason.name}, in {seconds:.1f} s"
    return gap, verified, f"{detail}; {'verified' if verified else 'REJECTED'} in {time.perf_counter() - start:.0f} s"


def row(work, make, time_limit, most):
    _, megabytes, (gap, verified, detail) = footprint(make, functools.partial(proved, time_limit=time_limit))
    right = verified and gap <= most and megabytes < 2**32 / 1e6
    return Row(
        f"{work}, {time_limit} s", "", f"gap {gap:.1e} of scale", f"{most:g}", right, f"{detail}; {megabytes:.0f} MB"
    )


def run():
    for seed in range(8):
        make = functools.partial(inputs.uniform_covariance, 10, 30, seed)
        yield row(f"(10, 30) covariance, seed {seed}", make, 300, 1e-6)
    for seed in (0, 3, 6):  # order 0 closes the first; of seeds 0 to 9 it leaves a gap for the other two
        yield row(
            f"Gaussian 16 × 16, seed {seed}", functools.partial(tb.gallery.gaussian, 16, 16, seed=seed), 300, 1e-3
        )
    for seed in range(4):
        make = functools.partial(tb.gallery.gaussian, 20, 20, seed=seed)
        yield row(f"Gaussian 20 × 20, seed {seed}", make, 900, 1e-3)
