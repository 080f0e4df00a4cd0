import numpy as np
import pytest
import torch
from scipy.optimize import root

import torchbiq as tb
from tests.support import close, needs_data, orthogonal, randn, residual, rotate, scale
from torchbiq import gallery
from torchbiq.spectra import homotopy

ZENG_ZHOU = {
    "4.1": [0.00056545, 0.00183434, 0.0032635, 0.01798132, 0.22941867, 0.43058637, 0.87298514],
    "4.2": [
        -1.0953517,
        -0.56291713,
        -0.04509218,
        0.17345649,
        0.24334053,
        0.26280229,
        0.26824165,
        0.36330605,
        0.51047328,
        0.81688134,
        0.88932201,
    ],
    "4.3": [0, 4.287620, 9.977893],
    "4.4": [-8.846335, -3.920428, 0, 4.640816, 7.259484],
}


def euler_characteristic(spectrum):
    return torch.where(spectrum.morse_index >= 0, 1 - 2 * (spectrum.morse_index % 2), 0).sum(-1)


@pytest.mark.parametrize("method", ["homotopy", "fr-cg"])
@pytest.mark.parametrize("name", ZENG_ZHOU)
@pytest.mark.slow
def test_zeng_zhou_examples(name, method):
    spectrum = tb.z_spectrum(gallery.load(f"zeng-zhou-{name}"), method)
    close(spectrum.values, ZENG_ZHOU[name], 1e-6)
    assert spectrum.complete == (method == "homotopy" and name in ("4.1", "4.2"))
    assert (spectrum.kinds == tb.Kind.DEGENERATE).tolist() == [value == 0 for value in ZENG_ZHOU[name]]


def test_the_power_method_reaches_only_extremes_and_prp_saddles_too():
    T = gallery.zeng_zhou_4_2()
    spectrum = tb.z_spectrum(T, "sshopm", starts=100)
    close(spectrum.values, [ZENG_ZHOU["4.2"][i] for i in (0, 1, 2, 7, 9, 10)], 1e-7)
    assert spectrum.kinds.tolist() == [tb.Kind.MINIMUM] * 3 + [tb.Kind.MAXIMUM] * 3
    assert spectrum.hits.sum() == 200
    close(tb.z_spectrum(T, "prp-cg", starts=200, max_iter=300).values, ZENG_ZHOU["4.2"], 1e-7)


@pytest.mark.parametrize("method", ["auto", "fr-cg"])
def test_order_two_agrees_with_eigh(method):
    M = tb.symmetrize_tensor(randn(4, 4))
    close(tb.z_spectrum(M, method, max_iter=200).values, torch.linalg.eigvalsh(M))
    assert not tb.z_spectrum(torch.eye(3)).complete


@pytest.mark.parametrize(("m", "n", "count"), [(2, 2, 8), (2, 3, 18), (3, 3, 61), (3, 4, 148), (4, 4, 480), (1, 3, 3)])
def test_generic_biquadratic_counts(m, n, count):
    A = randn(m, n, m, n)
    spectrum = tb.m_spectrum(A)
    assert spectrum.complete
    assert spectrum.complex_count == count
    assert residual(A, spectrum.x, spectrum.y).max() < 1e-10
    assert euler_characteristic(spectrum) == m % 2 * (n % 2)  # of a product of projective spaces
    close(spectrum.values[0], tb.m_eig(A).value)


@pytest.mark.parametrize(("order", "n", "count"), [(3, 5, 31), (4, 4, 40), (5, 3, 21)])
def test_generic_symmetric_counts(order, n, count):
    spectrum = tb.z_spectrum(tb.symmetrize_tensor(randn(*[n] * order)))
    assert spectrum.complete
    assert spectrum.complex_count == count
    assert order % 2 == 0 or (spectrum.values >= 0).all()


@pytest.mark.slow
def test_a_hundred_gaussian_tensors_come_out_complete():
    on_two, on_one = (
        tb.m_spectrum(randn(100, 3, 3, 3, 3)),
        tb.z_spectrum(tb.symmetrize_tensor(randn(100, 4, 4, 4, 4), 4), order=4),
    )
    for spectrum, characteristic in ((on_two, 1), (on_one, 0)):
        assert spectrum.complete.sum() >= 99
        assert (euler_characteristic(spectrum)[spectrum.complete] == characteristic).all()
        assert torch.equal(spectrum.values.isfinite().sum(-1), spectrum.count)


def test_an_independent_newton_finds_nothing_new():
    A = tb.symmetrize(randn(3, 3, 3, 3, seed=5))
    values, a, found = tb.m_spectrum(A).values.numpy(), A.numpy(), []

    def equations(w):
        x, y, W = w[:3], w[3:6], a @ w[3:6] @ w[:3]
        return [*(W @ y - w[6] * x), *(x @ W - w[7] * y), x @ x - 1, y @ y - 1]

    for start in np.random.default_rng(0).normal(size=(400, 8)):
        result = root(equations, start, tol=1e-13)
        found += [result.x[6]] if np.abs(result.fun).max() < 1e-11 else []
    assert len(found) > 100
    assert np.abs(np.array(found)[:, None] - values).min(1).max() < 1e-8


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_tensors_that_are_not_generic(dtype):
    cases = [
        (gallery.qi_cui_7_1(), [2.5, 2.75, 3, 4, 4.5, 5, 5.25]),
        (gallery.isotropic(), [1, 3.5]),
        (0 * gallery.choi(), [0]),
    ]
    spectrum = tb.m_spectrum(rotate(torch.stack([A for A, _ in cases]), orthogonal(3)).to(dtype))
    assert not spectrum.complete.any()
    assert all(spectrum.reason)
    for values, count, (_, expected) in zip(spectrum.values, spectrum.count, cases, strict=True):
        close(values[:count], expected, 1e-5)


def test_a_diagonal_tensor_has_an_eigenvalue_off_its_diagonal():
    close(tb.m_spectrum(gallery.qi_cui_3_3(-2, -1, 3)).values.round(decimals=9).unique(), [-2, -1, 1 / 7, 1, 3])


@pytest.mark.parametrize("order", [4, 6])
def test_powers_of_few_linear_forms(order):
    Q = orthogonal(4)
    T = sum(w * torch.einsum(",".join("abcdef"[:order]), *[q] * order) for w, q in zip((1, 2), Q, strict=False))
    mixed = (1 + 2 ** (-2 / (order - 2))) ** (1 - order / 2)
    spectrum = tb.z_spectrum(T)
    close(spectrum.values, [0, mixed, 1, 2])
    assert spectrum.kinds[0] == tb.Kind.DEGENERATE


def test_paths_that_jump_are_tracked_again_and_never_pass_for_complete(monkeypatch):
    A, track, calls = randn(3, 3, 3, 3), homotopy._track, []

    def jumping(path, start, target, report):
        ends = track(path, start, target, report)
        calls.append(start.shape[1])
        if len(calls) <= spoiled:
            ends["point"][:, 1] = ends["point"][:, 0]
        return ends

    monkeypatch.setattr(homotopy, "_track", jumping)
    spoiled = 1
    assert tb.m_spectrum(A).complete
    assert calls == [61, 2]
    spoiled = 100
    assert "1 failed" in tb.m_spectrum(A).reason


def test_the_limit_on_paths():
    with pytest.raises(tb.TooLargeError, match="31976 paths"):
        tb.m_spectrum(torch.zeros(6, 6, 6, 6), "homotopy")
    spectrum = tb.z_spectrum(gallery.zeng_zhou_4_2(), max_paths=5)
    close(spectrum.values, ZENG_ZHOU["4.2"], 1e-7)
    assert not spectrum.complete
    assert "13 paths" in spectrum.reason
    assert tb.m_spectrum(torch.zeros(0, 2, 3, 2, 3)).y.shape == (0, 0, 3)


@needs_data
@pytest.mark.slow
def test_real_materials(materials):
    A, _, reference = (tensor[::125] for tensor in materials)
    assert ((tb.m_spectrum(A).values[:, 0] - reference).abs() < 1e-6 * scale(A)).all()


@pytest.mark.parametrize("shape", [(1, 400), (400, 1), (1, 1)])
def test_a_tensor_with_a_side_of_one_is_a_matrix(shape):
    matrix = randn(max(shape), max(shape))
    spectrum = tb.m_spectrum(matrix.view(shape * 2))
    close(spectrum.values, torch.linalg.eigvalsh(matrix + matrix.T) / 2)
    close(tb.as_form(matrix.view(shape * 2))(spectrum.x, spectrum.y), spectrum.values)
    assert spectrum.complete
    assert spectrum.morse_index.tolist() == list(range(max(shape)))


def test_a_newton_search_that_would_not_end_is_refused():
    with pytest.raises(tb.TooLargeError, match="starts="):
        tb.m_spectrum(tb.covariance(randn(3, 2, 900)))
