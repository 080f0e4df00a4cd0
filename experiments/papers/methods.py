"""PAM beside L-BFGS and CG, on Gaussian and Cauchy tensors."""

import torchbiq as tb
from experiments import inputs
from experiments.comparison import compare_methods
from experiments.papers.report import Report


def run(report: Report) -> None:
    rows = []
    for n in (5,) if report.quick else (5, 10, 20):
        c, d = inputs.normal(2, n, seed=n)
        tensors = {
            "Gaussian": tb.gallery.gaussian(n, n),
            "Cauchy": tb.structure.cauchy(c, d),
            "PSD Cauchy": tb.structure.cauchy(c.abs(), d.abs()),
        }
        for name, A in tensors.items():
            outcomes = compare_methods(A, 32, 1000 if report.quick else 10_000)
            scale = float(A.abs().max())
            for o in outcomes:
                verdict = report.agree(
                    f"{o.method} on {name} {n} × {n}", [o.value], [min(p.value for p in outcomes)], 1e-5 * scale
                )
                rows.append(
                    [
                        f"{name} {n} × {n}",
                        o.method,
                        f"{o.value:.8g}",
                        verdict,
                        f"{o.seconds:.2f}",
                        f"{o.iterations:.0f}",
                        f"{o.converged:.0%}",
                        f"{o.hit:.0%}",
                    ]
                )
    header = ["tensor", "method", "best value", "", "seconds", "iterations", "converged", "hit the minimum"]
    report.table(
        "PAM beside L-BFGS and CG", header, rows, "From the same 32 starts. Best values must agree to 1e-5 of scale."
    )
