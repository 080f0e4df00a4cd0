"""Certified accuracy on digits, from a bilinear layer whose norm is proved.

The layer takes the upper and the lower half of an image, each as a unit vector. If each half moves by at most r, the
layer's output moves by at most its norm times `2r + r²`. An answer whose margin is larger is certain to stand. The
layer is trained under three estimates of its norm, and each result is then proved by `tb.bounds.spectral_norm`.
"""

import functools
import statistics
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch.nn.functional import adaptive_avg_pool1d, cross_entropy, normalize
from torch.nn.utils import parametrizations

import torchbiq as tb
from experiments.examples import options

KNOWN = 1400  # images; the other 397 are held out
BATCH = 128
SHARPNESS = 15  # of the softmax, since a layer of norm 1 gives scores below 1
RADIUS = 0.05
PROOF_TOLERANCE = 1e-3

NORMS = {
    "torch's flat norm": parametrizations.spectral_norm,
    "a single power step": functools.partial(tb.nn.spectral_norm, starts=1),
    "tb.nn.spectral_norm": tb.nn.spectral_norm,
}


class Run(NamedTuple):
    accuracy: float
    least_norm: float  # the proved bracket of the trained layer's norm, which should be 1
    most_norm: float
    radii: torch.Tensor  # for each held-out image, how far it may move; 0 if its answer is wrong

    @property
    def certified(self) -> float:
        return float((self.radii > RADIUS).double().mean())


@functools.cache
def halves(size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The images as pairs of unit vectors, `(N, 2, size)`, and their labels. Half an image has 32 pixels."""
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    return normalize(adaptive_avg_pool1d(images.float().view(-1, 2, 32), size), dim=-1), labels


class Classifier(torch.nn.Module):
    def __init__(self, size: int, normalise) -> None:
        super().__init__()
        self.layer = normalise(torch.nn.Bilinear(size, size, size, bias=False))
        self.directions = torch.nn.Parameter(torch.randn(10, size) / size**0.5)
        self.offsets = torch.nn.Parameter(torch.zeros(10))

    def forward(self, pairs: torch.Tensor) -> torch.Tensor:
        products = (pairs[:, 0, :, None] * pairs[:, 1, None]).flatten(1)  # faster than the layer's own forward pass
        features = (products @ self.layer.weight.flatten(1).T).abs()
        return features @ normalize(self.directions).T + self.offsets / SHARPNESS


def train(normalise, seed: int, size: int, steps: int) -> Classifier:
    pairs, labels = halves(size)
    torch.manual_seed(seed)
    model = Classifier(size, normalise)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(KNOWN, (steps, BATCH), generator=torch.Generator().manual_seed(seed)):
        optimizer.zero_grad()
        cross_entropy(SHARPNESS * model(pairs[rows]), labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def judge(model: Classifier, size: int) -> Run:
    pairs, labels = (tensor[KNOWN:] for tensor in halves(size))
    bracket = tb.bounds.spectral_norm(model.layer.weight, PROOF_TOLERANCE)
    scores = model(pairs)
    leads = scores.gather(1, labels[:, None]) - scores

    # How far the features may move before another class draws level.
    directions = normalize(model.directions)
    distances = leads / torch.cdist(directions, directions)[labels]
    margins = distances.scatter(1, labels[:, None], torch.inf).amin(1).clamp_min(0)
    radii = (1 + margins / bracket.upper).sqrt() - 1
    return Run(float((margins > 0).double().mean()), float(bracket.lower), float(bracket.upper), radii)


def _spread(shares: list[float]) -> str:
    return f"{100 * statistics.mean(shares):.1f} ± {100 * statistics.stdev(shares):.1f}%"


def main(quick: bool, path: Path) -> dict[str, list[Run]]:
    """Returns the runs under each norm, one for each seed."""
    size, steps, seeds = (8, 200, 2) if quick else (32, 300, 5)
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    results = {}
    for name, normalise in NORMS.items():
        runs = results[name] = [judge(train(normalise, seed, size, steps), size) for seed in range(seeds)]
        print(
            f"{name}: accuracy {_spread([run.accuracy for run in runs])}, "
            f"certified at radius {RADIUS} {_spread([run.certified for run in runs])}; the true norms lie between "
            f"{min(run.least_norm for run in runs):.3f} and {max(run.most_norm for run in runs):.3f}"
        )
        ax.ecdf(torch.cat([run.radii for run in runs]), complementary=True, label=name)
    ax.set(xlabel="how far each half may move", ylabel="certified accuracy")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=150)
    return results


if __name__ == "__main__":
    main(*options.parse(__doc__, "bilinear.png"))
