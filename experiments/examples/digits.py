"""Keep matrix-valued features from collapsing, with M-eigenvalues of their covariance tensor as a loss.

A classifier turns each of scikit-learn's digits into a 4 × 4 feature matrix. Left alone, it lets some
separable direction `xᵀ X y` carry almost no variance. The log of the greatest over the least such variance,
added to the loss, prevents that.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torchbiq as tb
from experiments.examples import options

BRIGHTEST = 16  # of the digits' pixels


def train(weight: float, steps: int) -> tuple[list[float], float, float]:
    """The ratio of the variances at each step, the held-out accuracy, and a proved bound on the final ratio."""
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    images = images.float() / BRIGHTEST
    known = slice(0, None, 2)
    held_out = slice(1, None, 2)
    torch.manual_seed(0)
    encoder = torch.nn.Sequential(
        torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 16), torch.nn.Unflatten(1, (4, 4))
    )
    head = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 10))
    least = tb.nn.MEigenvalue("smallest")
    greatest = tb.nn.MEigenvalue("largest")
    ratios = []
    optimizer = torch.optim.Adam([*encoder.parameters(), *head.parameters()], lr=0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        features = encoder(images[known])
        covariance = tb.covariance(features)
        ratio = greatest(covariance) / least(covariance)
        loss = torch.nn.functional.cross_entropy(head(features), labels[known]) + weight * ratio.log()
        loss.backward()
        optimizer.step()
        ratios.append(float(ratio.detach()))

    predicted = head(encoder(images[held_out])).argmax(1)
    accuracy = (predicted == labels[held_out]).double().mean()
    covariance = tb.covariance(encoder(images[known]))
    greatest_at_most = tb.certify(covariance, which="largest").upper
    least_at_least = tb.certify(covariance).lower
    return ratios, float(accuracy), float(greatest_at_most / least_at_least)


def main(quick: bool, path: Path) -> dict[str, tuple[float, float]]:
    """Returns each run's held-out accuracy and its proved ratio of variances."""
    figure = Figure((6, 4), layout="constrained")
    results = {}
    ax = figure.subplots()
    for name, weight in (("cross-entropy alone", 0.0), ("with the M-eigenvalue loss", 0.1)):
        ratios, accuracy, proved = train(weight, 40 if quick else 300)
        results[name] = accuracy, proved
        print(f"{name}: held-out accuracy {accuracy:.1%}; greatest over least separable variance at most {proved:.1f}")
        ax.semilogy(ratios, label=f"{name} ({accuracy:.1%} accurate)")
    ax.set(xlabel="training step", ylabel="greatest / least separable variance")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=150)
    return results


if __name__ == "__main__":
    main(*options.parse(__doc__, "digits.png"))
