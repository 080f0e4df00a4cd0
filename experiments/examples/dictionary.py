"""Learn a dictionary of shapes from scikit-learn's digits, by PAM with proximal terms.

Each image is a sum of a few atoms. The atoms are unit vectors with no negative pixel, and an L1 penalty keeps the
codes sparse.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torchbiq as tb
from experiments.examples import options
from torchbiq.manifolds import geoopt

BRIGHTEST = 16  # of the digits' pixels
GRID = (4, 8)  # of the atoms in the picture
PENALTY = 0.25


def main(quick: bool, path: Path) -> tuple[float, float]:
    """Returns the share of the codes that are exactly 0, and the share of the images' energy that is left."""
    images = torch.tensor(load_digits().data[: 300 if quick else None]) / BRIGHTEST
    count = GRID[0] * GRID[1]
    sphere = tb.manifolds.Sphere()
    atoms = geoopt.ManifoldParameter(sphere.projx(images[:count]), manifold=sphere)
    codes = torch.zeros(len(images), count, dtype=images.dtype, requires_grad=True)

    def misfit():
        return (codes @ atoms - images).square().sum() / 2

    blocks = [{"params": [codes], "prox": tb.prox.L1(PENALTY)}, {"params": [atoms], "prox": tb.prox.Box(0, None)}]
    optimizer = tb.optim.PAM(blocks, max_iter=300 if quick else 10_000, tol=1e-2)
    optimizer.step(misfit)

    zeros = float((codes == 0).double().mean())
    left = float(2 * misfit().detach() / images.square().sum())
    print(f"{tb.Status(optimizer.status).name} after {optimizer.iterations} sweeps")
    print(f"{zeros:.0%} of the codes are 0, and {left:.1%} of the energy is left")

    figure = Figure(GRID[::-1], layout="constrained")
    by_use = (codes != 0).sum(0).argsort(descending=True)
    for ax, atom in zip(figure.subplots(*GRID).flat, atoms.detach()[by_use], strict=True):
        ax.imshow(atom.view(8, 8), cmap="gray_r")
        ax.set(xticks=[], yticks=[])
    figure.suptitle("The atoms, the most used first")
    figure.savefig(path, dpi=150)
    return zeros, left


if __name__ == "__main__":
    main(*options.parse(__doc__, "dictionary.png"))
