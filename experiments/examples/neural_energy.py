"""Fit a neural strain energy to a few noisy stresses, with and without a penalty on lost ellipticity.

The true material is elliptic everywhere. A network that only fits the stresses is not, away from its data.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbiq as tb
from experiments import inputs
from experiments.examples import options
from torchbiq.applications.elasticity import tangent

# Spreads of the logarithmic strain. The measurements cover less than the states at which the fit is judged.
MEASURED_SPREAD = 0.12
HELD_OUT_SPREAD = 0.22
PENALISED_SPREAD = 0.25
NOISE = 0.05  # in the measured stresses, for a shear modulus of 1
PENALTY_WEIGHTS = {"without the penalty": 0.0, "with the penalty": 0.3}


def neo_hookean(F: Tensor) -> Tensor:
    volume = torch.det(F)
    return (F.square().sum() - 2) / 2 - volume.log() + (volume - 1) ** 2


class NeuralEnergy(torch.nn.Module):
    """A function of the plane strain `FᵀF - I`, so that rotating the body costs nothing."""

    def __init__(self) -> None:
        super().__init__()
        layers = [torch.nn.Linear(3, 24), torch.nn.Softplus(), torch.nn.Linear(24, 24), torch.nn.Softplus()]
        self.network = torch.nn.Sequential(*layers, torch.nn.Linear(24, 1)).double()

    def forward(self, F: Tensor) -> Tensor:
        C = F.mT @ F
        strain = torch.stack([C[0, 0] - 1, C[1, 1] - 1, C[0, 1]])
        return self.network(2 * strain)[0]


def deformations(count: int, spread: float, seed: int) -> Tensor:
    return torch.matrix_exp(spread * inputs.normal(count, 2, 2, seed=seed).clamp(-2, 2))


def stress(energy, F: Tensor) -> Tensor:
    return torch.func.vmap(torch.func.grad(energy))(F)


def fit(weight: float, steps: int) -> NeuralEnergy:
    torch.manual_seed(0)
    energy = NeuralEnergy()
    penalty = tb.nn.DefinitenessPenalty(margin=0.3)
    F = deformations(24, MEASURED_SPREAD, seed=1)
    measured = stress(neo_hookean, F) + NOISE * inputs.normal(*F.shape, seed=2)
    optimizer = torch.optim.Adam(energy.parameters(), lr=0.02)
    for step in range(steps):
        optimizer.zero_grad()
        loss = (stress(energy, F) - measured).square().mean()
        if weight:  # the penalty needs no measurements, so it can visit any deformation
            visited = deformations(128, PENALISED_SPREAD, seed=100 + step)
            loss = loss + weight * penalty(tangent(energy, visited))
        loss.backward()
        optimizer.step()
    return energy.requires_grad_(False)


def draw_margins(energy: NeuralEnergy, title: str, ax) -> None:
    stretches = torch.linspace(0.6, 1.6, 60, dtype=torch.float64)
    F = torch.cartesian_prod(stretches, stretches).diag_embed()
    margins = tb.m_eig(tangent(energy, F)).value
    tb.plot.margins(stretches, stretches, margins.view(len(stretches), -1), ax)
    ax.set(title=title, xlabel="stretch along x", ylabel="stretch along y")


def main(quick: bool, path: Path) -> dict[str, float]:
    """Returns the fraction of held-out deformations at which each fit is proved strongly elliptic."""
    held_out = deformations(2000, HELD_OUT_SPREAD, seed=3)
    elliptic = {}
    figure = Figure((10, 4), layout="constrained")
    for ax, (name, weight) in zip(figure.subplots(1, 2), PENALTY_WEIGHTS.items(), strict=True):
        energy = fit(weight, 120 if quick else 1000)
        cert = tb.certify(tangent(energy, held_out), until="verdict")
        elliptic[name] = float((cert.verdict == tb.Verdict.POSITIVE_DEFINITE).double().mean())
        error = (stress(energy, held_out) - stress(neo_hookean, held_out)).square().mean().sqrt()
        print(f"{name}: {elliptic[name]:.1%} of held-out states proved elliptic; stress error {error:.3f}")
        draw_margins(energy, f"{name}: {elliptic[name]:.1%} proved elliptic", ax)
    figure.savefig(path, dpi=150)
    return elliptic


if __name__ == "__main__":
    main(*options.parse(__doc__, "neural-energy.png"))
