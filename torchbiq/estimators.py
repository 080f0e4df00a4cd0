"""scikit-learn transformers for matrix-valued samples. Each component is a rank-one matrix `x yᵀ`.

After a component is found, every entry is regressed on its score and replaced by the residual. `transform` replays
that, so later scores are uncorrelated with earlier ones on the samples that were fitted.
"""

import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbiq._checks import chunks, real_tensor, require_count, require_nonnegative
from torchbiq._linalg import eigh
from torchbiq._runtime import isolated
from torchbiq.eigen.biquadratic import MEigenpair, m_eig
from torchbiq.eigen.starts import random_starts
from torchbiq.forms import FactoredForm
from torchbiq.forms.samples import centre
from torchbiq.forms.shrinkage import ledoit_wolf

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchbiq.estimators needs scikit-learn 1.6 or later: pip install 'torchbiq[sklearn]'."
    ) from error

__all__ = ["SeparableDiscriminant", "SeparablePCA"]

Array = NDArray[np.float64]

_LARGE = 1024  # entries of a sample, above which random starts lie too far from a strong component
_COSTLY = 2**22  # entries of all samples, above which only the most promising start is followed
_AUTO_SHRINKAGE = (1e-3, 0.99)  # at 0 a class can be singular, and at 1 no difference between classes is left


class _Separable(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    n_components: int
    shape: tuple[int, int] | None
    random_state: Any
    mean_: Array
    components_: Array
    loadings_: Array

    def _flattened(self, X: Any) -> tuple[Any, tuple[int, ...] | None]:
        """X with a row for each sample, and the samples' own shape if they had one."""
        X = X if hasattr(X, "ndim") else np.asarray(X)
        if X.ndim != 3:
            return X, None
        return np.asanyarray(X).reshape(len(X), X.shape[1] * X.shape[2]), tuple(X.shape[1:])

    def _matrices(self, rows: Array, own: tuple[int, ...] | None) -> Tensor:
        """Checked rows as matrices `(T, m, n)` that share their memory."""
        if self.shape is None and own is None:
            warnings.warn(
                f"X is flat and there is no shape=(m, n), so each sample is taken as {rows.shape[1]} × 1.", stacklevel=3
            )
        try:
            samples = rows.reshape(len(rows), *(self.shape if self.shape is not None else own or (-1, 1)))
        except (TypeError, ValueError):
            samples = rows
        if samples.ndim != 3 or own not in (None, samples.shape[1:]):
            raise ValueError(f"shape={self.shape!r} is not the (m, n) of samples of shape {own or rows.shape[1:]}.")
        if require_count(self.n_components, "n_components") > min(rows.shape):
            raise ValueError(
                f"n_components={self.n_components} is more than n_samples={len(rows)} or n_features={rows.shape[1]}."
            )
        return real_tensor(samples, "X")

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _keep(self, pairs: list[MEigenpair], loadings: list[Tensor]) -> None:
        if not all(pair.converged for pair in pairs):
            warnings.warn("The search for a component stopped before it converged.", ConvergenceWarning, stacklevel=3)
        self.x_, self.y_ = (torch.stack([getattr(pair, name) for pair in pairs]).numpy() for name in "xy")
        self.components_, self.loadings_ = self.x_[:, :, None] * self.y_[:, None], torch.stack(loadings).numpy()
        self._n_features_out = len(pairs)

    def transform(self, X: Any) -> Array:
        """The scores `(T, n_components)` of samples `(T, m, n)` or `(T, mn)`."""
        check_is_fitted(self, "components_")
        rows, own = self._flattened(X)
        if own not in (None, self.mean_.shape):
            raise ValueError(f"X holds samples of shape {own}, but those that were fitted had {self.mean_.shape}.")
        rows = validate_data(self, rows, reset=False, dtype=[np.float64, np.float32])
        directions, loadings = (array.reshape(len(array), -1) for array in (self.components_, self.loadings_))
        parts = chunks(len(rows), 8 * rows.shape[1])
        scores = np.concatenate([(rows[part] - self.mean_.ravel()) @ directions.T for part in parts])
        for done, overlaps in enumerate(loadings @ directions.T, 1):
            scores[:, done:] -= scores[:, done - 1, None] * overlaps[done:]
        return scores


def _normalise(samples: Tensor) -> float:
    """Divide in place by a power of two, so that variances are in range. Returns it."""
    unit = 2.0 ** (math.frexp(float(max(samples.max(), -samples.min())))[1] - 1)
    samples /= unit
    return unit


def _deflate(samples: Tensor, pair: MEigenpair, total: float) -> tuple[Tensor, Tensor]:
    """Regress centred samples on their score, and subtract that in place. Returns the score and the loading."""
    rows = samples.view(len(samples), -1)
    score = rows @ pair.x.outer(pair.y).flatten()
    spent = score @ score <= 1e-26 * total  # only rounding is left, and regressing on that would amplify it
    loading = torch.zeros_like(rows[0]) if spent else score @ rows / (score @ score)
    rows.addr_(score, loading, alpha=-1)
    return score, loading.view(samples.shape[1:])


def _starts(samples: Tensor, weights: Tensor, seed: int) -> tuple[Tensor, Tensor] | None:
    """For large samples, the leading directions of the weighted row covariance, and a few random ones."""
    count, m, n = samples.shape
    if m * n <= _LARGE:
        return None
    if m > n:  # the shorter side's covariance is the better estimated, and the cheaper
        return (flipped := _starts(samples.mT, weights, seed)) and (flipped[1], flipped[0])
    parts = chunks(count, 8 * m * n, 2**23)
    by_rows = torch.stack([torch.einsum("t,tij,tkj->ik", weights[p], samples[p], samples[p]) for p in parts]).sum(0)
    x, random = eigh(by_rows)[1][:, -4:].T, random_starts((m, n), 4, seed, samples)[0]
    seen = torch.stack([x @ sample for sample in samples], 1)
    y = random[: len(x), m:, None]
    for _ in range(20):  # the power method, on the samples that speak for the direction
        y = torch.nn.functional.normalize(seen.mT @ (weights.clamp_min(0)[:, None] * (seen @ y)) + 1e-12 * y, dim=1)
    if samples.numel() > _COSTLY:
        best = int(((seen @ y)[..., 0].square() @ weights).argmax())
        return x[best, None], y[best, None, :, 0]
    return torch.cat([x, random[:, :m]]), torch.cat([y[..., 0], random[:, m:]])


class SeparablePCA(_Separable):
    """The rank-one directions `x yᵀ` along which samples vary most, with uncorrelated scores.

    Args:
        n_components: how many.
        shape: `(m, n)`, for flat samples `(T, mn)`.
        random_state: of the local search.

    Attributes:
        components_: `x_[k] y_[k]ᵀ`, `(k, m, n)`, with unit vectors `x_`, `(k, m)`, and `y_`, `(k, n)`.
        loadings_: the regression of the samples on each score, `(k, m, n)`.
        explained_variance_, explained_variance_ratio_: what each removes from the total. It need not decrease.
        mean_: `(m, n)`.
    """

    def __init__(self, n_components: int = 2, *, shape: tuple[int, int] | None = None, random_state: Any = 0) -> None:
        self.n_components, self.shape, self.random_state = n_components, shape, random_state

    @isolated
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of samples `(T, m, n)`, or `(T, mn)` with `shape`."""
        rows, own = self._flattened(X)
        rows = validate_data(self, rows, dtype=[np.float64, np.float32], ensure_min_samples=2)
        samples, mean = centre(self._matrices(rows, own).double())
        samples = samples.contiguous()
        unit, seed = _normalise(samples), self._seed()
        total, pairs, loadings, explained = float(samples.norm()) ** 2, [], [], []
        for _ in range(self.n_components):
            starts = _starts(samples, samples.new_ones(len(samples)), seed)
            pairs.append(m_eig(FactoredForm(samples), "largest", starts=starts, seed=seed))
            score, loading = _deflate(samples, pairs[-1], total)
            loadings.append(loading)
            explained.append(float(score.norm() * loading.norm()) ** 2)
        self.mean_, self.explained_variance_ratio_ = mean.numpy(), np.array(explained) / (total or 1)
        self.explained_variance_ = np.array(explained) / (len(samples) - 1) * unit * unit
        self._keep(pairs, loadings)
        return self

    def inverse_transform(self, X: Any) -> Array:
        """The samples `(T, m, n)` that scores predict. They are flat if `shape` is set."""
        check_is_fitted(self, "components_")
        samples = np.tensordot(check_array(X), self.loadings_, 1) + self.mean_
        return samples if self.shape is None else samples.reshape(len(samples), -1)


class SeparableDiscriminant(_Separable):
    """The rank-one directions whose variance differs most between classes: separable common spatial patterns.

    Each maximises the size of the log of a class's variance over that of the other classes, about their own means.
    So a class shows in the size of a score: square the scores, or use a quadratic classifier.

    Args:
        n_components: how many.
        shrinkage: of each covariance toward one multiple of I. "auto" is Ledoit and Wolf's for the pooled one.
        shape: `(m, n)`, for flat samples `(T, mn)`.
        random_state: of the local search.

    Attributes:
        components_, x_, y_, loadings_, mean_: as for `SeparablePCA`. Scores are uncorrelated within the pooled classes.
        contrasts_: the class that each component sets against the others, `(k,)`.
        ratios_: its shrunk variance over theirs, `(k,)`.
        classes_, shrinkage_: the labels, and the shrinkage that was used.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        shrinkage: float | str | None = "auto",
        shape: tuple[int, int] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components, self.shrinkage, self.shape, self.random_state = n_components, shrinkage, shape, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _share(self, samples: Tensor) -> float:
        if self.shrinkage == "auto":
            return float(ledoit_wolf(samples, samples.new_ones(len(samples))).clamp(*_AUTO_SHRINKAGE))
        if isinstance(self.shrinkage, str) or require_nonnegative(self.shrinkage or 0, "shrinkage") >= 1:
            raise ValueError(f"shrinkage must be 'auto' or a number in [0, 1), not {self.shrinkage!r}.")
        return float(self.shrinkage or 0)

    @isolated
    def fit(self, X: Any, y: Any) -> Self:
        """Find the components of samples `(T, m, n)`, or `(T, mn)` with `shape`, whose classes are `y`, `(T,)`."""
        rows, own = self._flattened(X)
        rows, y = validate_data(self, rows, y, dtype=[np.float64, np.float32], ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds one class; a discriminant needs two or more.")
        given, seed = self._matrices(rows, own), self._seed()
        members = torch.from_numpy(labels == np.arange(len(self.classes_))[:, None])
        # A row beyond the samples hands each removed score back to all classes alike, so that none turns singular.
        factors = given.new_zeros(len(given) + self.n_components, *given.shape[1:], dtype=torch.float64)
        samples, self.mean_ = factors[: len(given)], np.zeros(given.shape[1:])
        for chosen in members:
            samples[chosen], mean = centre(given[chosen].double())
            self.mean_ += mean.numpy() * (int(chosen.sum()) / len(given))
        _normalise(samples)
        total, self.shrinkage_ = float(samples.norm()) ** 2, self._share(samples)
        if total == 0:
            raise ValueError("No entry of X varies within a class, so there are no variances to compare.")

        def variance(chosen: Tensor) -> FactoredForm:
            weights = torch.cat([chosen.double() / chosen.sum(), factors.new_ones(self.n_components)])
            return FactoredForm(
                factors, (1 - self.shrinkage_) * weights, shift=self.shrinkage_ * total / samples.numel()
            )

        contrasts = [(variance(chosen), variance(~chosen)) for chosen in members[: 1 if len(members) == 2 else None]]
        pairs, loadings, winners = [], [], []
        for spare in factors[len(given) :]:
            found = _extremes(contrasts, seed)
            winners.append(int(torch.stack([pair.value for pair in found]).clamp_min(1e-300).log().abs().argmax()))
            pairs.append(found[winners[-1]])
            score, loading = _deflate(samples, pairs[-1], total)
            loadings.append(loading)
            spare += loading * score.square().mean().sqrt()
        self.contrasts_, self.ratios_ = self.classes_[np.array(winners) // 2], np.array([float(p.value) for p in pairs])
        self._keep(pairs, loadings)
        return self


def _extremes(contrasts: list[tuple[FactoredForm, FactoredForm]], seed: int) -> list[MEigenpair]:
    """The largest and the smallest ratio of each pair of variances. Small ones are searched as one batch."""
    if contrasts[0][0].m * contrasts[0][0].n > _LARGE:
        return [
            m_eig(A, which, starts=_starts(A.factors, sign * (A.weights - B.weights), seed), seed=seed, B=B)
            for A, B in contrasts
            for which, sign in (("largest", 1), ("smallest", -1))
        ]
    above, below = (torch.stack([form.to_dense() for form in side]) for side in zip(*contrasts, strict=True))
    ends = [m_eig(above, which, seed=seed, B=below) for which in ("largest", "smallest")]
    fields = [[field for field in vars(end).values() if field is not None] for end in ends]
    return [MEigenpair(*(field[row] for field in end)) for row in range(len(contrasts)) for end in fields]
