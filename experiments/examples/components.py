"""Separable components of scikit-learn's digits, beside flat PCA and TensorLy's CP decomposition.

Each method turns an 8 × 8 image into the same number of scores, and one logistic regression classifies those.
"""

import time
from pathlib import Path

import numpy as np
import tensorly
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.decomposition import parafac

from experiments.examples import options
from experiments.tables import markdown
from torchbiq.estimators import SeparableDiscriminant, SeparablePCA

COMPONENTS = 16
SHOWN = 10  # components in the picture


class CP:
    """Rank-one components fitted together. A sample's scores are its least-squares coefficients."""

    def fit(self, X, y):
        self.mean_ = X.mean(0)
        # Without the penalty the components nearly cancel each other, and accuracy falls by 5 to 10 points.
        images = tensorly.tensor((X - self.mean_).reshape(-1, 8, 8))
        cp = parafac(images, COMPONENTS, init="random", l2_reg=1.0, random_state=0)
        self.components_ = np.einsum("ik,jk->kij", *cp.factors[1:]).reshape(COMPONENTS, -1)
        return self

    def transform(self, X):
        return (X - self.mean_) @ np.linalg.pinv(self.components_)


METHODS = {
    "SeparablePCA": lambda: SeparablePCA(COMPONENTS, shape=(8, 8)),
    "SeparableDiscriminant": lambda: SeparableDiscriminant(COMPONENTS, shape=(8, 8)),
    "flat PCA": lambda: PCA(COMPONENTS),
    "CP": CP,
}


def trial(method, size, seed):
    """The held-out accuracy, the seconds that fitting the components took, and the components."""
    images, labels = load_digits(return_X_y=True)
    X, held_out, y, truth = train_test_split(images, labels, train_size=size, stratify=labels, random_state=seed)
    start = time.perf_counter()
    method.fit(X, y)
    seconds = time.perf_counter() - start
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    classifier.fit(method.transform(X), y)
    accuracy = classifier.score(method.transform(held_out), truth)
    return accuracy, seconds, method.components_.reshape(-1, 8, 8)


def main(quick: bool, path: Path) -> dict[str, float]:
    """Returns each method's accuracy at the largest training size."""
    sizes = (100,) if quick else (30, 100, 300, 1000)
    splits = 1 if quick else 5
    figure = Figure((7, 3.8), layout="constrained")
    rows = []
    accuracies = {}
    for (name, make), strip in zip(METHODS.items(), figure.subfigures(len(METHODS)), strict=True):
        row = [name]
        for size in sizes:
            trials = [trial(make(), size, seed) for seed in range(splits)]
            scores, seconds, components = zip(*trials, strict=True)
            accuracies[name] = float(np.mean(scores))
            row.append(f"{100 * accuracies[name]:.1f} ± {np.std(scores):.1%}, {np.median(seconds):.2g} s")
        rows.append(row)
        strip.suptitle(name, fontsize=9)
        for ax, image in zip(strip.subplots(1, SHOWN), components[0], strict=False):
            ax.imshow(image / np.abs(image).max(), cmap="RdBu_r", vmin=-1, vmax=1)
            ax.set(xticks=[], yticks=[])
    print(markdown(["training images", *map(str, sizes)], rows))
    figure.savefig(path, dpi=110)
    return accuracies


if __name__ == "__main__":
    main(*options.parse(__doc__, "components.png"))
