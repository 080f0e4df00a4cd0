import math

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, unit, value
from torchbiq.forms.dense_kernels import PackedKernel, UnfoldedKernel


def test_symmetrize_keeps_the_form_and_identity_is_one():
    A, x, y = randn(3, 4, 3, 4), unit(3), unit(4)
    S = tb.symmetrize(A)
    assert torch.equal(S, S.transpose(0, 2))
    assert torch.equal(S, S.transpose(1, 3))
    close(value(S, x, y), value(A, x, y))
    close(value(tb.identity(3, 4), x, y), 1)


@pytest.mark.parametrize(("size", "pairs"), [(6, ["00", "11", "22", "12", "02", "01"]), (3, ["00", "11", "01"])])
def test_voigt_and_mandel_give_the_strain_energy(size, pairs):
    C = randn(size, size)
    C, n = C + C.T, size // 3 + 1
    strain = randn(n, n)
    strain = strain + strain.T
    shear = torch.tensor([pair[0] != pair[1] for pair in pairs])
    components = torch.stack([strain[int(i), int(j)] for i, j in pairs])
    for notation, factor in (("voigt", 2.0), ("mandel", math.sqrt(2))):
        vector, A = torch.where(shear, factor * components, components), tb.from_voigt(C, notation)
        close(torch.einsum("ijkl,ij,kl", A, strain, strain), vector @ C @ vector)
        close(tb.to_voigt(A, notation), C)


@pytest.mark.parametrize("correction", [0, 1])
def test_covariance_matches_numpy_even_with_a_large_mean(correction):
    samples = randn(40, 2, 3)
    expected = np.cov(samples.flatten(1).numpy().T, ddof=correction).reshape(2, 3, 2, 3)
    close(tb.covariance(samples + 1e6, correction).to_dense(), expected, 1e-9)
    rounded = (samples + 1e4).float()
    close(tb.covariance(rounded).to_dense(), tb.covariance(rounded.double()).to_dense(), 1e-5)


def test_large_samples_never_build_the_dense_array():
    factors = randn(3, 250, 250)
    form = tb.FactoredForm(factors[:1])
    close(tb.m_eig(form, "largest", starts=4).value, torch.linalg.matrix_norm(factors[0], 2) ** 2, 1e-6)
    with pytest.raises(tb.TooLargeError, match="GiB"):
        form.to_dense()
    cert = tb.certify(tb.covariance(factors))
    assert cert.verdict == tb.Verdict.BORDERLINE
    assert tb.verify(tb.covariance(factors), cert)


def test_the_scale_of_mixed_signs_is_exact_and_computed_on_first_use():
    factors, weights = randn(3, 6, 40, 50), randn(3, 6, seed=1)
    factors[1, 1], weights[1, 1] = 30 * factors[1, 0], -weights[1, 0] / 900 + 100
    factors[1, 2], weights[1, 2] = factors[1, 1], -100  # large terms that cancel
    form = tb.FactoredForm(factors, weights)
    tb.m_eig(form, starts=2, max_iter=2)
    assert "scale" not in vars(form)
    close(form.scale, form.to_dense().abs().amax((1, 2, 3, 4)), 1e-8)
    assert (form.magnitude >= form.scale).all()


def test_sparse_duplicates_are_summed_and_indices_checked():
    form = tb.SparseForm([[0, 0, 1], [1, 1, 0], [0, 0, 1], [1, 1, 0]], [1.0, 2.0, -5.0], (2, 2))
    close(form.diagonal(), [[0, 3], [-5, 0]])
    with pytest.raises(ValueError, match="Entry 0"):
        tb.SparseForm([[2], [0], [0], [0]], [1.0], (2, 2))
    with pytest.raises(TypeError, match="integers"):
        tb.SparseForm([[0.5], [0], [0], [0]], [1.0], (2, 2))
    hybrid = randn(2, 3, 2, 3)
    close(tb.as_form(hybrid.to_sparse(2)).to_dense(), hybrid)


def test_numpy_views_lists_and_precisions():
    array = randn(2, 2, 2, 2).numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    for given in (array[::-1, ::-1, ::-1, ::-1], frozen, array.astype(">f8"), array.tolist()):
        close(tb.m_eig(given).value, tb.m_eig(array).value)
    for dtype, result in (
        (torch.int32, torch.float64),
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float32),
    ):
        assert tb.m_eig(tb.identity(2, 4).to(dtype)).x.dtype == result


def test_errors_name_the_cause():
    bad = torch.zeros(2, 3, 2, 2, 2, 2)
    bad[1, 2, 0, 0, 0, 0] = torch.nan
    cases = [
        (lambda: tb.m_eig(bad), r"batch index \(1, 2\)"),
        (lambda: tb.m_eig(torch.zeros(2, 2, 3, 3)), r"permute\(0, 2, 1, 3\)"),
        (lambda: tb.m_eig(torch.eye(6)), "from_voigt"),
        (lambda: tb.m_eig(torch.zeros(2, 2, 2, 2, dtype=torch.cfloat)), "quantum"),
        (lambda: tb.m_eig("quartz"), "not str"),
        (lambda: tb.from_voigt(torch.eye(5)), "6, 6"),
        (lambda: tb.from_voigt(torch.eye(6), "kelvin"), "mandel"),
        (lambda: tb.covariance(torch.ones(1, 2, 2), 1), "correction"),
        (lambda: tb.covariance(torch.full((3, 2, 2), torch.inf)), "infinity"),
        (lambda: tb.as_form(bad[0])(torch.ones(3), torch.ones(2)), "sizes 2 and 2"),
        (lambda: tb.z_eig(randn(3, 3, 3)), "symmetrize_tensor"),
        (lambda: tb.symmetric_tensor({"12": 1, "21": 2}), "twice"),
        (lambda: tb.symmetric_tensor({"01": 1}), "from 1"),
    ]
    for call, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_symmetric_tensors_from_unique_entries_and_by_averaging():
    T = tb.symmetric_tensor({(1, 1, 2): 3.0, (3, 2, 1): -1.0})
    assert T[1, 0, 0] == T[0, 1, 0] == 3
    assert T[2, 0, 1] == -1
    assert T.count_nonzero() == 9
    raw = randn(2, 3, 3, 3)
    orders = [(1, 2, 3), (1, 3, 2), (2, 1, 3), (2, 3, 1), (3, 1, 2), (3, 2, 1)]
    close(tb.symmetrize_tensor(raw, 3), sum(raw.permute(0, *order) for order in orders) / 6)


@pytest.mark.parametrize("points", [2, 20])
def test_the_packed_and_the_unfolded_kernel_agree(points):
    A = randn(2, 4, 5, 4, 5)
    packed, unfolded = (kind(A, A.abs().amax((1, 2, 3, 4))) for kind in (PackedKernel, UnfoldedKernel))
    point, (x, x2), (y, y2) = randn(2, points, 9), randn(2, 2, 4, points), randn(2, 2, 5, points)
    for call in ("gradient", point), ("hessian", point), ("along_x", x, y, y2), ("along_y", y, x, x2), ("ceiling",):
        close(*(getattr(kernel, call[0])(*call[1:]) for kernel in (packed, unfolded)))


def test_an_identity_that_would_not_fit_is_refused_with_one_that_does():
    with pytest.raises(tb.TooLargeError, match="FactoredForm"):
        tb.identity(200, 200)
    close(tb.m_eig(tb.FactoredForm(torch.zeros(1, 200, 200), shift=1.0)).value, 1)
