"""Train a network through a batched minimum over rotations.

Each scene has pairs of points that one rotation relates, and half of the pairs are false. A network gives each pair a
weight, and `minimize` finds the rotation with the least weighted sum of distances, which has no closed form. The
network is never told which pairs are false: it learns that from the error of the rotation alone.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchbiq as tb
from experiments.examples import options

PAIRS = 16
FALSE_SHARE = 0.5
NOISE = 0.03
TURN = 0.4  # the spread of a true rotation's generator
ROUNDED_BELOW = 0.3  # the distance below which the cost is a square, and so is smooth


class Scenes(NamedTuple):
    sources: Tensor  # (scenes, PAIRS, 3)
    targets: Tensor
    rotations: Tensor  # (scenes, 3, 3)
    is_false: Tensor  # only for the picture


def draw_scenes(count: int) -> Scenes:
    generators = TURN * torch.randn(count, 3, 3, dtype=torch.float64)
    rotations = torch.linalg.matrix_exp(generators - generators.mT)
    sources = torch.randn(count, PAIRS, 3, dtype=torch.float64)
    targets = sources @ rotations.mT + NOISE * torch.randn_like(sources)
    is_false = torch.rand(count, PAIRS) < FALSE_SHARE
    return Scenes(sources, torch.where(is_false[..., None], torch.randn_like(targets), targets), rotations, is_false)


def weighted_distances(R: Tensor, weights: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
    squares = (sources @ R.mT - targets).square().sum(-1)
    return (weights * (squares + ROUNDED_BELOW**2).sqrt()).sum(-1)


class Registration(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.score = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1)).double()

    def weights(self, scenes: Scenes) -> Tensor:
        lengths = torch.stack([scenes.sources, scenes.targets], -2).norm(dim=-1)
        return self.score(lengths)[..., 0].softmax(-1)

    def forward(self, scenes: Scenes) -> tb.Minimum:
        identities = torch.eye(3, dtype=torch.float64).expand_as(scenes.rotations)
        data = (self.weights(scenes), scenes.sources, scenes.targets)
        return tb.minimize(weighted_distances, identities, tb.manifolds.Stiefel(), args=data, tol=1e-7)


def degrees_between(first: Tensor, second: Tensor) -> Tensor:
    return torch.rad2deg(2 * (torch.linalg.matrix_norm(first - second) / 8**0.5).asin())


def main(quick: bool, path: Path) -> tuple[float, float]:
    """Returns the median error on held-out scenes, in degrees, before and after training."""
    torch.manual_seed(0)
    model = Registration()
    held_out = draw_scenes(500)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    with torch.no_grad():
        before = degrees_between(model(held_out).x, held_out.rotations)
    for _ in range(60 if quick else 400):
        scenes = draw_scenes(128)
        found = model(scenes)
        loss = degrees_between(found.x, scenes.rotations)[found.converged].log().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    with torch.no_grad():
        after = degrees_between(model(held_out).x, held_out.rotations)
        weights = model.weights(held_out)
    print(f"median error: {before.median():.2f}° before training, and {after.median():.2f}° after")

    figure = Figure((9, 4), layout="constrained")
    errors, learned = figure.subplots(1, 2)
    for name, angles in (("before training", before), ("after", after)):
        errors.ecdf(angles, label=name)
    errors.set(xscale="log", xlabel="error of the rotation, in degrees", ylabel="share of held-out scenes")
    errors.legend(frameon=False)
    learned.hist([weights[~held_out.is_false], weights[held_out.is_false]], bins=20, label=["true pairs", "false"])
    learned.set(xlabel="learned weight", ylabel="pairs")
    learned.legend(frameon=False)
    figure.savefig(path, dpi=150)
    return float(before.median()), float(after.median())


if __name__ == "__main__":
    main(*options.parse(__doc__, "registration.png"))
