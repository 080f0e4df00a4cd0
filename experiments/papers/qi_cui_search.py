"""Qi and Cui (2025), Tables 4 and 5 and Figures 1 and 2: Algorithm 1."""

import time
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbiq as tb
from experiments import inputs
from experiments.papers.report import Report, distance_up_to_sign, listed
from torchbiq.manifolds import Sphere, geoopt

TABLE_4 = [
    (2.5, (0.6533, -0.2706, 0.7071), (-0.6533, 0.2706, 0.7071)),
    (2.5, (-0.6533, 0.2706, 0.7071), (0.6533, -0.2706, 0.7071)),
    (2.5, (0.2706, 0.6533, 0.7071), (0.2706, 0.6533, -0.7071)),
    (2.5, (0.2706, 0.6533, -0.7071), (0.2706, 0.6533, 0.7071)),
    (3.0, (0.6088, -0.7933, 0.0003), (-0.9915, -0.1304, 0.0003)),
]
# λ, success rate, iterations, seconds and residual.
TABLE_5 = {
    (5, 5): (7.8142, 0.35, 30.75, 0.331, 2.15e-7),
    (5, 10): (7.7351, 0.25, 44.80, 0.295, 2.22e-7),
    (5, 20): (7.4446, 0.40, 54.90, 0.442, 2.99e-7),
    (5, 30): (7.3370, 0.20, 57.35, 0.527, 5.26e-7),
    (10, 5): (7.7211, 0.45, 43.05, 0.319, 2.64e-7),
    (10, 10): (7.5963, 0.20, 47.65, 0.352, 4.17e-7),
    (10, 20): (7.3332, 0.15, 64.70, 0.643, 5.42e-7),
    (10, 30): (7.2051, 0.05, 80.70, 1.10, 5.17e-7),
}
QUICK_SIZES = ((5, 5), (5, 20), (10, 10), (10, 30))
STARTS = 20
MAX_ITERATIONS = 1000
TOLERANCE = 1e-6  # on the gradient
SAME_VALUE = 1e-8  # two starts that end this close have found one minimum
MINIMUM_7_1 = 2.5
#: A variance of 25/3 from 10,000 samples has a standard error of up to 0.12, and so has the paper's.
SAMPLING_TOLERANCE = 0.25


@dataclass
class Runs:
    x: Tensor
    y: Tensor
    values: Tensor  # (trials + 1, starts)
    gradients: Tensor
    moved: Tensor  # which trials were accepted; those are the paper's iterations
    seconds: float

    @property
    def iterations(self) -> float:
        return float(self.moved[1:].sum(0).double().mean())


def algorithm_1(A) -> Runs:
    """Twenty starts at the paper's parameters. Its step (30) is `2αp`, so α = 1 is lr = 2 and η is 2 armijo."""
    form = tb.as_form(tb.as_form(A).to_dense())
    x = geoopt.ManifoldParameter(inputs.unit_vectors(STARTS, form.m, seed=0), Sphere("cayley"))
    y = geoopt.ManifoldParameter(inputs.unit_vectors(STARTS, form.n, seed=1), Sphere("cayley"))
    optimizer = tb.optim.RiemannianLBFGS(
        [x, y], lr=2, max_iter=1, tol=TOLERANCE, armijo=1e-3 / 2, c_lower=1e-16, c_upper=1e16, blockwise=True
    )

    def quotient():  # (24), whose gradient is tangent already
        return form(x, y) / (x.square().sum(1) * y.square().sum(1))

    values = [quotient().detach()]
    first_gradient = torch.cat(torch.autograd.grad(quotient().sum(), [x, y]), 1)
    gradients = [first_gradient.norm(dim=1)]
    moved = [torch.ones(STARTS, dtype=torch.bool)]
    start = time.perf_counter()
    running = torch.ones(STARTS, dtype=torch.bool)
    while running.any():
        before = x.detach().clone()
        optimizer.step(quotient)
        values.append(quotient().detach())
        gradients.append(optimizer.residual)
        moved.append((x != before).any(1))
        running = (optimizer.status == tb.Status.RUNNING) & (sum(moved) <= MAX_ITERATIONS)
    seconds = time.perf_counter() - start
    return Runs(x.detach(), y.detach(), torch.stack(values), torch.stack(gradients), torch.stack(moved), seconds)


def draw(report: Report, runs: Runs, number: int, title: str) -> None:
    figure = Figure((9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    best = int(runs.values[-1].argmin())
    for start in range(STARTS):
        style = {"color": "0.75", "linewidth": 0.7}
        if start == best:
            style = {"color": "C0", "linewidth": 2, "zorder": 3}
        left.plot(runs.values[runs.moved[:, start], start], **style)
        right.semilogy(runs.gradients[runs.moved[:, start], start], **style)
    left.set(xlabel="iteration", ylabel="objective")
    right.set(xlabel="iteration", ylabel="norm of the gradient")
    figure.suptitle(title)
    path = report.folder / f"qi-cui-figure-{number}.png"
    figure.savefig(path, dpi=150)
    print(f"\nQi-Cui Figure {number} is in {path}")


def pair_near(A, runs: Runs, value, x, y):
    """Our λ, x and y for a row of Table 4."""
    if value == MINIMUM_7_1:
        nearest = (distance_up_to_sign(runs.x, x) + distance_up_to_sign(runs.y, y)).argmin()
        return runs.values[-1, nearest], runs.x[nearest], runs.y[nearest]
    # A degenerate point that starts rarely reach: see that the search stays there.
    pair = tb.m_eig(A, method="lbfgs", starts=(x, y), tol=1e-4)
    return pair.value, pair.x, pair.y


def table_4(report: Report) -> None:
    A = tb.gallery.qi_cui_7_1()
    runs = algorithm_1(A)
    rows = []
    for value, printed_x, printed_y in TABLE_4:
        x, y = torch.tensor([printed_x, printed_y], dtype=torch.float64)
        our_value, our_x, our_y = pair_near(A, runs, value, x, y)
        errors = [our_value - value, distance_up_to_sign(our_x, x), distance_up_to_sign(our_y, y)]
        verdict = report.agree(f"Qi-Cui Table 4, {printed_x}", errors, [0, 0, 0], 5e-4)
        ours = [f"{our_value:.4f}", listed(our_x), listed(our_y)]
        rows.append([value, list(printed_x), list(printed_y), *ours, verdict])
    hits = int((runs.values[-1] < MINIMUM_7_1 + SAME_VALUE).sum())
    note = (
        f"2.5 from {hits} of 20 starts (published 19), in {runs.iterations:.2f} iterations (18.55), "
        f"to a gradient of {runs.gradients[-1].mean():.2e} (3.72e-07). Vectors agree up to sign."
    )
    header = ["λ", "x", "y", "our λ", "our x", "our y", ""]
    report.table("Qi-Cui Table 4: M-eigenpairs of Example 7.1", header, rows, note)
    draw(report, runs, 1, "Algorithm 1 on Example 7.1")


def proved_global(A, value, time_limit) -> str:
    cert = tb.certify(A, time_limit=time_limit)
    if value - cert.lower <= 1e-6 * A.scale:
        answer = "yes"
    elif value > cert.upper + SAME_VALUE:
        answer = "missed it"
    else:
        answer = "open"
    return f"{answer}: {listed([cert.lower, cert.upper])}"


def table_5(report: Report) -> None:
    rows = []
    time_limit = 2 if report.quick else 60
    for (m, n), (value, rate, iterations, seconds, residual) in TABLE_5.items():
        if report.quick and (m, n) not in QUICK_SIZES:
            continue
        A = inputs.uniform_covariance(m, n)
        runs = algorithm_1(A)
        values = runs.values[-1]
        gradients = runs.gradients[-1]
        best = values.min()
        our_rate = (values < best + SAME_VALUE).double().mean()
        claim = f"Qi-Cui Table 5, ({m}, {n})"
        verdict = report.agree(claim, [best, gradients.max()], [value, 0], [SAMPLING_TOLERANCE, TOLERANCE])
        row = [
            (m, n),
            f"{value} / {best:.4f}",
            verdict,
            f"{rate:.0%} / {our_rate:.0%}",
            f"{iterations} / {runs.iterations:.2f}",
            f"{seconds} / {runs.seconds / STARTS:.3f}",
            f"{residual:.2e} / {gradients.mean():.2e}",
            proved_global(A, best, time_limit),
        ]
        rows.append(row)
    header = ["(m, n)", "λ", "", "rate", "iterations", "seconds a start", "residual", "proved global"]
    note = (
        f"Published / ours. The samples differ, so λ must agree to {SAMPLING_TOLERANCE}. Rates and iterations are not "
        "compared: the paper gives neither its memory nor its β."
    )
    report.table("Qi-Cui Table 5: covariance tensors of Example 7.3", header, rows, note)
    draw(report, runs, 2, "Algorithm 1 on a (10, 30) covariance tensor")


def run(report: Report) -> None:
    table_4(report)
    table_5(report)
