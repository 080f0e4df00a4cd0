import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.support import close
from torchbiq.estimators import SeparableDiscriminant, SeparablePCA


def planted(sizes, m, n, seed=0):
    """Noise plus orthogonal rank-one components, whose scores have these standard deviations `(T, k)`."""
    source, count = np.random.default_rng(seed), sizes.shape[1]
    x, y = (np.linalg.qr(source.normal(size=(size, count)))[0].T for size in (m, n))
    components = x[:, :, None] * y[:, None]
    noise = source.normal(size=(len(sizes), m, n))
    return 100 + noise + np.tensordot(sizes * source.normal(size=sizes.shape), components, 1), components


def overlaps(found, components):
    return np.abs(np.einsum("kij,kij->k", found.components_, components))


@pytest.mark.sweep
@parametrize_with_checks([SeparablePCA(shape=(-1, 1)), SeparableDiscriminant(shape=(1, -1))])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("m", "n", "unit"), [(5, 7, 1), (6, 4, 1e-200), (50, 40, 1)])
def test_pca_recovers_planted_components(m, n, unit):
    X, components = planted(np.tile([12, 8, 5], (300, 1)), m, n)
    before = unit * X
    found = SeparablePCA(3).fit(before)
    assert (overlaps(found, components) > 0.97).all()
    close(np.corrcoef(found.transform(before).T / unit), np.eye(3))
    assert np.array_equal(before, unit * X)


def test_all_components_explain_all_and_rebuild_the_samples():
    X = np.random.default_rng(0).normal(size=(30, 2, 3)) * [1, 10, 100]
    found = SeparablePCA(6).fit(X)
    close(found.explained_variance_.sum() / X.var(0, ddof=1).sum(), 1)
    close(found.explained_variance_ratio_.sum(), 1)
    close(found.inverse_transform(found.transform(X)), X)


def test_more_components_than_the_rank_add_nothing():
    X = np.arange(8.0)[:, None, None] * np.ones((2, 3))
    found = SeparablePCA(3).fit(X)
    close(found.explained_variance_ratio_, [1, 0, 0])
    close(found.transform(X)[:, 1:], 0)


def test_vectors_give_ordinary_pca():
    X = np.random.default_rng(0).normal(size=(40, 5)) * [1, 2, 3, 4, 5]
    with pytest.warns(UserWarning, match="shape"):
        close(np.abs(SeparablePCA(3).fit_transform(X)), np.abs(PCA(3).fit_transform(X)), 1e-7)


@pytest.mark.parametrize(("m", "n", "shrinkage"), [(5, 6, "auto"), (5, 6, 0), (40, 30, 0.8)])
def test_the_discriminant_finds_what_differs_and_not_what_is_large(m, n, shrinkage):
    y = np.arange(400) % 2
    X, components = planted(np.array([[9, 0, 20], [0, 5, 20]])[y], m, n)
    found = SeparableDiscriminant(2, shrinkage=shrinkage).fit(X, np.array(["rest", "task"])[y])
    assert (overlaps(found, components[:2]) > 0.85).all()
    assert found.contrasts_.tolist() == ["rest", "rest"] and found.ratios_[0] > 1 > found.ratios_[1]


def test_three_classes_in_a_grid_search():
    y = np.arange(240) % 3
    X = planted(8 * np.eye(3)[y], 4, 5)[0].reshape(240, 20)
    pipeline = make_pipeline(SeparableDiscriminant(shape=(4, 5)), QuadraticDiscriminantAnalysis())
    search = GridSearchCV(pipeline, {"separablediscriminant__n_components": [1, 3]}, cv=2).fit(X, y)
    assert search.best_score_ > 0.75 and sorted(search.best_estimator_[0].contrasts_) == [0, 1, 2]
    assert np.array_equal(
        pickle.loads(pickle.dumps(search)).predict(X), clone(search.best_estimator_).fit(X, y).predict(X)
    )


def test_refusals():
    X = np.random.default_rng(0).normal(size=(9, 2, 3))
    for call, words in (
        (lambda: SeparablePCA(shape=(3, 2)).fit(X), "is not the"),
        (lambda: SeparablePCA(shape=(2, 2)).fit(X.reshape(9, 6)), "is not the"),
        (lambda: SeparablePCA().fit(X).transform(X.transpose(0, 2, 1)), "were fitted had"),
        (lambda: SeparablePCA(7).fit(X), "n_components"),
        (lambda: SeparableDiscriminant().fit(X, np.zeros(9)), "one class"),
        (lambda: SeparableDiscriminant(shrinkage=1).fit(X, np.arange(9) % 2), "shrinkage"),
        (lambda: SeparableDiscriminant(shrinkage=0).fit(X, np.arange(9) < 2), "shrinkage"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_a_loud_pixel_among_louder_rows_is_the_first_component():
    X = np.random.default_rng(3).normal(size=(2700, 40, 40))
    X[:, :8] *= 1.5
    X[:, 20, 7] *= 5
    assert SeparablePCA(1).fit_transform(X).var() >= X[:, 20, 7].var()


@pytest.mark.slow
def test_a_discriminating_pixel_among_louder_rows_is_found():
    X = np.random.default_rng(0).normal(size=(900, 36, 36))
    y = np.arange(900) % 2
    X[y == 1, :5] *= 1.5
    X[y == 1, 20, 7] *= 8
    assert abs(SeparableDiscriminant(1, shrinkage=0.01).fit(X, y).components_[0, 20, 7]) > 0.5


def test_repeating_each_sample_changes_no_component():
    X = np.random.default_rng(1).normal(size=(150, 40, 40)) / np.sqrt(np.arange(1, 41)) / np.arange(1, 41)[:, None]
    once, thrice = (SeparablePCA(5).fit(samples).components_ for samples in (X, X.repeat(3, 0)))
    np.testing.assert_allclose(once, thrice, atol=1e-8)


@pytest.mark.parametrize("kind", [SeparablePCA, SeparableDiscriminant])
def test_float32_is_kept(kind):
    X = np.random.default_rng(0).normal(size=(60, 4, 5)).astype(np.float32)
    y = np.arange(60) % 2
    single, double = kind(2).fit(X, y), kind(2).fit(X.astype(np.float64), y)
    arrays = [array for array in vars(single).values() if isinstance(array, np.ndarray) and array.dtype.kind == "f"]
    assert {array.dtype for array in (*arrays, single.transform(X))} == {np.dtype(np.float32)}
    np.testing.assert_allclose(single.transform(X), double.transform(X), atol=1e-5)


@pytest.mark.parametrize("fraction", [0.3, 0.9, 1 - 1e-15])
def test_a_fraction_takes_the_fewest_components_that_explain_it(fraction):
    X = np.random.default_rng(0).normal(size=(40, 3, 4)) / np.arange(1, 5)
    explained = SeparablePCA(12).fit(X).explained_variance_ratio_.cumsum()
    fit = SeparablePCA(fraction).fit(X)
    assert fit.n_components_ == min(12, 1 + (explained <= fraction).sum()) == fit.transform(X).shape[1]


def test_a_fraction_of_no_variance_takes_one_component():
    assert SeparablePCA(0.9).fit(np.ones((5, 2, 3))).n_components_ == 1


def test_the_discriminant_takes_a_fraction_too():
    X = np.random.default_rng(0).normal(size=(60, 3, 4))
    y = np.arange(60) % 2
    few, many = (SeparableDiscriminant(fraction).fit(X, y) for fraction in (0.2, 0.7))
    assert 1 < few.n_components_ < many.n_components_ < 12
    np.testing.assert_allclose(few.components_, SeparableDiscriminant(few.n_components_).fit(X, y).components_)


@pytest.mark.parametrize("wanted", [0.0, 1.0, 2.5, -0.5, float("nan")])
def test_a_number_that_is_no_count_and_no_fraction_is_refused(wanted):
    with pytest.raises(ValueError, match="fraction between 0 and 1"):
        SeparablePCA(wanted).fit(np.random.default_rng(0).normal(size=(9, 3, 4)))


def test_images_with_channels_get_advice():
    images = np.random.default_rng(0).normal(size=(9, 3, 4, 5))
    fitted = SeparablePCA(1).fit(images.reshape(9, 3, 20))
    for call in (SeparablePCA(1).fit, fitted.transform):
        with pytest.raises(ValueError, match=r"X.reshape\(N, C, H \* W\)"):
            call(images)
