"""Zeng and Zhou (2016), Tables 4.1 to 4.6."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import torchbiq as tb
from experiments import inputs
from experiments.papers.report import Report, distance_up_to_sign, listed

# λ, x and iterations of FR-CGM; iterations of PRP-CGM; λ and iterations of SS-HOPM.
EXAMPLE_4_1 = [
    (0.8730, (-0.3921, 0.7249, 0.5663), 13, 12, 0.8730, 39),
    (0.4306, (-0.7187, -0.1244, -0.6841), 10, None, 0.4306, 74),
    (0.2294, (-0.8448, 0.4384, -0.3068), 14, 38, 0.4306, 92),
    (0.0180, (0.7127, 0.5097, -0.4820), 29, 169, 0.0180, 179),
    (0.0033, (0.4484, 0.7740, -0.4471), 27, 107, 0.8730, 70),
    (0.0018, (0.3309, 0.6309, -0.7018), 34, 178, 0.4306, 123),
    (0.0006, (0.2899, 0.7359, -0.6119), 42, 226, 0.0180, 282),
]
EXAMPLE_4_2 = [
    (0.8895, (0.6672, 0.2470, -0.7028), 70, None, 0.8893, 44),
    (0.8170, (0.8412, -0.2636, 0.4722), 21, None, 0.8169, 41),
    (0.5104, (0.3597, -0.7780, 0.5150), 23, None, 0.8893, 158),
    (0.3633, (0.2676, 0.6447, 0.7160), 10, 12, 0.3633, 55),
    (0.2683, (0.6100, 0.4362, 0.6616), 6, 8, 0.8169, 63),
    (0.2628, (0.1318, -0.4425, -0.8870), 20, None, 0.3633, 76),
    (0.2433, (0.9895, 0.0946, -0.1088), 10, None, 0.8893, 54),
    (0.1735, (0.3357, 0.9073, 0.2531), 6, 8, 0.8893, 130),
    (-0.0452, (0.7797, 0.6135, 0.1250), 6, None, 0.8893, 83),
    (-0.5630, (0.1761, -0.1796, 0.9679), 21, None, 0.8169, 49),
    (-1.0955, (0.5915, -0.7467, -0.3043), 42, None, 0.8893, 50),
]
# The printed λ, the right one, and the printed x.
EXAMPLE_4_3 = [
    (9.9972, 9.977893, (-0.7312, -0.1375, -0.4674, -0.2365, -0.4146)),
    (4.2872, 4.287620, (-0.1858, 0.7158, 0.2149, 0.5655, 0.2950)),
    (0.0, 0.0, (0.5213, -0.1043, 0.4170, -0.7298, -0.1043)),
]
EXAMPLE_4_4 = [
    (7.2591, 7.259484, (0.2686, 0.6150, 0.3959, -0.1872, -0.5982)),
    (4.6410, 4.640816, (-0.5056, 0.1228, 0.6382, 0.5669, -0.0256)),
    (0.0, 0.0, (0.6294, 0.3328, -0.0809, 0.5550, 0.4226)),
    (-3.9207, -3.920428, (-0.1785, 0.4847, 0.7023, 0.2742, -0.4060)),
    (-8.8478, -8.846335, (-0.5810, -0.3563, 0.1959, 0.5680, 0.4179)),
]

# The paper stops at a residual of 1e-4, so its λ and x are no nearer than these.
VALUE_ERROR = 3e-4
VECTOR_ERROR = 3e-3
CORRECTED_ERROR = 1e-6  # the corrected λ have six decimals


@dataclass
class Roots:
    """Where each start ended."""

    value: Tensor  # NaN if the run failed
    x: Tensor
    iterations: Tensor  # the accepted ones


def image(T, x):
    """`T xᵈ⁻¹` for each row of x."""
    result = T.expand(len(x), *T.shape)
    while result.ndim > 2:
        result = torch.einsum("s...i,si->s...", result, x)
    return result


def root_finder(T, starts, variant, trials):
    """The conjugate gradient method on the eigenvalue equations, with the paper's parameters."""
    x = starts.clone()
    value = (image(T, starts) * starts).sum(1, keepdim=True)
    optimizer = tb.optim.EquationCG(
        [x, value], max_iter=trials, tol=1e-4, variant=variant, sigma1=1e-5, sigma2=1e-5, shrink=0.5
    )

    def equations():
        off_sphere = (1 - x.square().sum(1, keepdim=True)) / 2
        return torch.cat([image(T, x) - value * x, off_sphere], 1)

    optimizer.step(equations)
    if T.ndim % 2:  # at odd order (-λ, -x) is the same pair, and the paper prints the positive one
        sign = value.sign()
        value *= sign
        x *= sign
    found = value[:, 0].masked_fill(~optimizer.converged, torch.nan)
    return Roots(found, x, optimizer.state[x]["accepted"].flatten())


def reached(value, iterations) -> str:
    if iterations is None or math.isnan(value):
        return "-"
    return f"{value:.4f} in {iterations:.0f}"


def small_example(report: Report, name, tables, published, shift):
    T = tb.gallery.load(f"zeng-zhou-{name}")
    starts = inputs.unit_vectors(200, 3)
    trials = 1000 if report.quick else 10_000
    fr = root_finder(T, starts, "fletcher-reeves", trials)
    prp = root_finder(T, starts, "polak-ribiere", trials)
    copies = T.expand(len(starts), *T.shape)
    power = tb.z_eig(copies, "largest", "sshopm", T.ndim, starts=starts, shift=shift, tol=1e-6)
    rows = []
    published_maxima = set()
    for value, x, fr_steps, prp_steps, power_value, power_steps in published:
        published_maxima.add(power_value)
        distance = distance_up_to_sign(fr.x, torch.tensor(x)).masked_fill(fr.value.isnan(), torch.inf)
        start = int((distance < VECTOR_ERROR).byte().argmax())  # the first from which FR-CGM reaches this pair
        claim = f"Zeng-Zhou Example {name}, {value}"
        verdict = report.agree(claim, [fr.value[start], distance[start]], [value, 0], [VALUE_ERROR, VECTOR_ERROR])
        by_prp = reached(prp.value[start], prp.iterations[start])
        by_power = reached(power.value[start], power.iterations[start])
        row = [
            f"{value:.4f} / {fr.value[start]:.4f}",
            f"{listed(x)} / {listed(fr.x[start])}",
            verdict,
            f"{fr_steps} / {fr.iterations[start]:.0f}",
            f"{reached(value, prp_steps)} / {by_prp}",
            f"{reached(power_value, power_steps)} / {by_power}",
        ]
        rows.append(row)

    maxima = {round(value, 4) for value in power.value.tolist()}
    positive = sorted(value for value in maxima if value > 0)
    verdict = report.agree(f"Zeng-Zhou Example {name}, SS-HOPM", positive, sorted(published_maxima), 1e-4)
    header = ["FR-CGM λ", "x", "", "iterations", "PRP-CGM", "SS-HOPM"]
    note = (
        "Published / ours; a row's three methods share one start. The paper does not give its starts, so "
        f"iterations are not compared. With shift {shift} SS-HOPM reaches only local maxima, the positive ones "
        f"being the published three: {verdict}."
    )
    report.table(f"Zeng-Zhou Tables {tables}: Example {name}", header, rows, note)


def nearest(spectrum, value) -> int:
    return int((spectrum.values - value).abs().argmin())


def hits(spectrum, value) -> int:
    """How many starts reached this eigenvalue."""
    index = nearest(spectrum, value)
    if abs(spectrum.values[index] - value) < CORRECTED_ERROR:
        return int(spectrum.hits[index])
    return 0


def large_example(report: Report, name, table, published):
    T = tb.gallery.load(f"zeng-zhou-{name}")
    spectra = [tb.z_spectrum(T, method, starts=512) for method in ("fr-cg", "prp-cg", "sshopm")]
    fr = spectra[0]
    rows = []
    for printed, corrected, x in published:
        index = nearest(fr, corrected)
        value = fr.values[index]
        vector_error = 0  # the eigenvalue 0 has a continuum of vectors
        if corrected:
            vector_error = distance_up_to_sign(fr.x[index], torch.tensor(x))
        verdict = report.agree(
            f"Zeng-Zhou Table {table}, {corrected}",
            ours=[value, vector_error, fr.count],
            expected=[corrected, 0, len(published)],
            tolerance=[CORRECTED_ERROR, 1e-3, 0],
        )
        values = [f"{printed:.4f}", f"{corrected:.6f}", f"{value:z.6f}"]
        counts = [hits(spectrum, corrected) for spectrum in spectra]
        rows.append([*values, f"{listed(x)} / {listed(fr.x[index])}", verdict, *counts])
    header = ["printed λ", "corrected", "ours", "x, published / ours", "", "FR-CGM hits", "PRP-CGM", "SS-HOPM"]
    note = "From the same 512 starts; SS-HOPM runs both up and down."
    report.table(f"Zeng-Zhou Table {table}: Example {name}", header, rows, note)


def run(report: Report) -> None:
    small_example(report, "4.1", "4.1 and 4.2", EXAMPLE_4_1, shift=1.0)
    small_example(report, "4.2", "4.3 and 4.4", EXAMPLE_4_2, shift=2.0)
    large_example(report, "4.3", "4.5", EXAMPLE_4_3)
    large_example(report, "4.4", "4.6", EXAMPLE_4_4)
