"""PAM beside L-BFGS and CG, on Gaussian and Cauchy tensors."""

import torchbiq as tb
from experiments import inputs
from experiments.comparison import compare_methods
from experiments.papers.report import Report

STARTS = 32
AGREEMENT = 1e-5  # of scale


def rows_of(report: Report, name: str, A):
    outcomes = compare_methods(A, STARTS, max_iter=1000 if report.quick else 10_000)
    best = min(outcome.value for outcome in outcomes)
    tolerance = AGREEMENT * float(A.abs().max())
    for outcome in outcomes:
        verdict = report.agree(f"{outcome.method} on {name}", [outcome.value], [best], tolerance)
        yield [
            name,
            outcome.method,
            f"{outcome.value:.8g}",
            verdict,
            f"{outcome.seconds:.2f}",
            f"{outcome.iterations:.0f}",
            f"{outcome.converged:.0%}",
            f"{outcome.hit:.0%}",
        ]


def run(report: Report) -> None:
    rows = []
    sizes = (5,) if report.quick else (5, 10, 20)
    for n in sizes:
        c, d = inputs.normal(2, n, seed=n)
        tensors = {
            "Gaussian": tb.gallery.gaussian(n, n),
            "Cauchy": tb.structure.cauchy(c, d),
            "PSD Cauchy": tb.structure.cauchy(c.abs(), d.abs()),
        }
        for name, A in tensors.items():
            rows += rows_of(report, f"{name} {n} × {n}", A)
    header = ["tensor", "method", "best value", "", "seconds", "iterations", "converged", "hit the minimum"]
    note = f"From the same {STARTS} starts. Best values must agree to 1e-5 of scale."
    report.table("PAM beside L-BFGS and CG", header, rows, note)
