import pytest
import torch

from experiments.examples import (
    bilinear,
    components,
    compression,
    dictionary,
    digits,
    neural_energy,
    plate,
    positive_maps,
    registration,
)
from experiments.papers import qi_cui_intervals, reproduce
from experiments.papers.report import Report


@pytest.mark.slow
def test_the_penalty_raises_the_certified_share(tmp_path):
    with torch.random.fork_rng():
        without, with_penalty = neural_energy.main(True, tmp_path / "picture.png").values()
    assert with_penalty > without + 0.05
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_the_eigenvalue_loss_evens_out_the_variances(tmp_path):
    with torch.random.fork_rng():
        (_, ratio_without), (accuracy, ratio) = digits.main(True, tmp_path / "picture.png").values()
    assert 1 < ratio < ratio_without / 3
    assert accuracy > 0.85


@pytest.mark.slow
def test_the_bilinear_layer_is_proved_near_its_estimate(tmp_path):
    with torch.random.fork_rng():
        runs = bilinear.main(True, tmp_path / "picture.png")
    for run in runs["tb.nn.spectral_norm"]:
        assert 0.999 < run.least_norm <= run.most_norm < 1.01
        assert run.accuracy >= run.certified > 0.3
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_the_positive_maps_are_those_that_were_published(tmp_path):
    assert positive_maps.main(True, tmp_path / "picture.png") == []
    assert (tmp_path / "picture.png").exists()


def test_kronecker_factors_compress_a_layer_better_than_its_svd(tmp_path):
    with torch.random.fork_rng():
        divergences = compression.main(True, tmp_path / "picture.png")
    assert (divergences["kronecker, likelihood"] < divergences["plain SVD"]).all()
    assert divergences["kronecker, likelihood"][-1] < divergences["the inputs' covariance"][-1]
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_separable_components_classify_digits_about_as_well_as_flat_ones(tmp_path):
    accuracy = components.main(True, tmp_path / "picture.png")
    assert accuracy["SeparablePCA"] > accuracy["flat PCA"] - 0.1 > 0.6
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_training_through_the_minimum_lowers_the_error_of_the_rotations(tmp_path):
    with torch.random.fork_rng():
        before, after = registration.main(True, tmp_path / "picture.png")
    assert after < before / 1.5
    assert (tmp_path / "picture.png").exists()


def test_the_digits_have_sparse_codes_in_a_learned_dictionary(tmp_path):
    zeros, left = dictionary.main(True, tmp_path / "picture.png")
    assert zeros > 0.7
    assert left < 0.08
    assert (tmp_path / "picture.png").exists()


@pytest.mark.filterwarnings("ignore")
def test_the_plate_is_decided_at_every_point_when_it_fails(tmp_path):
    shortening, cert = plate.main(True, tmp_path / "picture.png")
    assert 0.05 < shortening < 0.2 and ((cert.lower > 0) | (cert.upper < 0)).all()
    assert cert.lower.amin(0).argmin() == 0  # the cell at the side of the hole
    assert (tmp_path / "picture.png").exists()


def test_a_figure_that_disagrees_fails_the_run(tmp_path, monkeypatch):
    from experiments import papers

    for module in (papers.qi_cui_search, papers.ling, papers.zeng_zhou, papers.methods):
        monkeypatch.setattr(module, "run", lambda report: None)
    monkeypatch.setattr(qi_cui_intervals, "TABLE_2", {(2, 2): ((0, 0), (0, 0), (-2.68, 20.0))})
    assert reproduce(True, tmp_path) == 1
    assert Report(True, tmp_path).agree("NaN", [float("nan")], [0], 1) == "DISAGREES"
