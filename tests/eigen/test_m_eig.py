import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import (
    DATA,
    close,
    needs_data,
    oracle_minimum,
    orthogonal,
    randn,
    residual,
    rotate,
    scale,
    unit,
    value,
)
from torchbiq import _torch_compat, gallery

METHODS = ["auto", "lbfgs", "cg", "pam", "pam-multilinear"]
SIZES = [(2, 2), (3, 3), (2, 3), (3, 2), (5, 3), (1, 4), (4, 1), (1, 1)]


@pytest.mark.sweep
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_published_values_by_every_method_at_any_scale(method, size):
    known = [(gallery.qi_cui_7_1(), 2.5), (gallery.qi_cui_7_1(symmetric=True), 2.5), (gallery.quartz(), 29.4925594)]
    known += [(gallery.copper(), 26), (gallery.isotropic(), 1), (gallery.isotropic(-1.7, 1), 0.3), (gallery.choi(), 0)]
    pair = tb.m_eig(size * torch.stack([A for A, _ in known]), method=method, max_iter=600)
    close(pair.value / size, [expected for _, expected in known], 1e-7)
    close(tb.m_eig(size * gallery.qi_cui_7_1(), "largest", method).value / size, 5.25)
    close(tb.m_eig(size * gallery.ling_5_2(), method=method, max_iter=300).value / size, -0.25, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_gaussian_and_cauchy_tensors_by_every_method(method):
    A = torch.stack(
        [
            randn(4, 3, 4, 3),
            tb.structure.cauchy([1.0, 2, -0.7, 4], [0.1, 0.5, 3]),
            tb.structure.cauchy([1.0, 2, 3, 4], [1.0, 2, 3]),
        ]
    )
    pair = tb.m_eig(A, method=method, max_iter=1000)
    close(
        pair.value / scale(A), [oracle_minimum(a) / scale(a) for a in A], 1e-5 if method == "pam-multilinear" else 1e-8
    )
    assert torch.equal(pair.converged, residual(A, pair.x, pair.y) <= 1e-10 * scale(A))


@pytest.mark.parametrize(("m", "n"), SIZES)
def test_against_an_independent_solver(m, n):
    A = randn(4, m, n, m, n)
    before, pair = A.clone(), tb.m_eig(A)
    assert torch.equal(A, before)
    close(pair.value, [oracle_minimum(a) for a in A])
    close(pair.value, value(A, pair.x, pair.y), 1e-13)
    close(pair.residual, residual(A, pair.x, pair.y), 1e-13)
    assert pair.converged.all()
    assert (pair.residual < 1e-9 * scale(A)).all()
    single = tb.m_eig(A.float())
    assert single.value.dtype == torch.float32
    assert single.converged.all()
    close(single.value, pair.value, 1e-5)


@pytest.mark.parametrize(("m", "n"), [(2, 2), (3, 3), (4, 5)])
def test_invariances(m, n):
    A = randn(20, m, n, m, n, seed=1)
    expected = tb.m_eig(A).value
    sizes = 10.0 ** torch.linspace(-250, 250, 20, dtype=torch.float64)
    close(tb.m_eig(A * sizes[:, None, None, None, None]).value / sizes, expected)
    close(tb.m_eig(rotate(A, orthogonal(20, m), orthogonal(20, n, seed=1))).value, expected)
    close(tb.m_eig(A + 1e4 * tb.identity(m, n)).value - 1e4, expected, 1e-6)
    close(tb.m_eig(A.flip(0)).value.flip(0), expected)
    close(tb.m_eig(A[7]).value, expected[7])
    close(-tb.m_eig(-A, "largest").value, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [2, 3, 4])
def test_zero_identity_and_empty(method, n):
    pair = tb.m_eig(torch.stack([0 * tb.identity(n, n), 3 * tb.identity(n, n)]), method=method)
    close(pair.value, [0, 3])
    close(pair.x.norm(dim=-1), 1)
    assert pair.converged.all()
    assert tb.m_eig(torch.zeros(2, 0, n, 3, n, 3), method=method).y.shape == (2, 0, 3)


@pytest.mark.usefixtures("each_backend")
def test_the_grid_kernel_on_hard_crystals_under_rotation():
    """Nearly hexagonal and strongly anisotropic crystals have flat, curved valleys and near ties."""
    layered = gallery._tetragonal(1060, 180, 15, 36.5, 4, 440)
    bases = torch.stack(
        [layered, gallery._tetragonal(160, 90, 66, 181, 46.5, 35), gallery._tetragonal(50, 49.9, 10, 40, 9, 0.05)]
    )
    noise = randn(100, 3, 6, 6) * 10 ** torch.linspace(-5, 0, 100)[:, None, None, None]
    A = rotate(tb.from_voigt(bases + noise + noise.mT), orthogonal(100, 3, 3))
    pair, cert = tb.m_eig(A), tb.certify(A, tol=1e-7)
    assert pair.converged.all()
    assert ((pair.value - cert.lower) / scale(A)).max() < 1e-6


def test_float32_converges_where_the_value_dwarfs_the_entries():
    samples = randn(50, 40, 40) + 5 * randn(50, 1, 1, seed=1)
    single, double = (tb.m_eig(tb.covariance(data), "largest", starts=8) for data in (samples.float(), samples))
    assert single.converged
    close(single.value / double.value, 1, 1e-5)


def test_seeds_repeat_and_the_global_generator_is_left_alone():
    A, state = randn(4, 5, 4, 5), torch.get_rng_state()
    assert torch.equal(tb.m_eig(A, seed=3).x, tb.m_eig(A, seed=3).x)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(*(tb.m_eig(A, starts=1, max_iter=0, seed=seed).x for seed in (0, 1)))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [3, 5])
def test_stopped_is_not_converged(method, n):
    pair = tb.m_eig(randn(n, n, n, n), method=method, max_iter=1)
    assert pair.status == tb.Status.MAX_ITER
    assert not pair.converged
    assert pair.iterations <= 1


@pytest.mark.parametrize("method", METHODS)
def test_every_start_and_the_trace(method):
    A, x0, y0 = randn(2, 3, 4, 3, 4), unit(6, 3), unit(6, 4)
    pair = tb.m_eig(A, method=method, starts=(5 * x0, y0), all_starts=True, trace=True)
    assert pair.starts.converged.all()
    close(pair.starts.value, value(A[:, None], pair.starts.x, pair.starts.y))
    close(pair.starts.value.amin(1), pair.value)
    close(pair.trace.value[..., 0], value(A[:, None], x0, y0), 1e-5)
    close(pair.trace.value[..., -1], pair.starts.value)
    again = tb.m_eig(A, method=method, starts=(pair.x, pair.y), tol=1e-8)
    close(again.value, pair.value)
    assert again.iterations.max() <= 3


@pytest.mark.parametrize(
    "options",
    [
        {"which": "least"},
        {"method": "newton"},
        {"starts": 0},
        {"starts": 2.5},
        {"tol": -1},
        {"max_iter": -1},
        {"seed": "a"},
        {"starts": (torch.zeros(3), torch.ones(3))},
        {"starts": (torch.ones(2), torch.ones(3))},
        {"starts": 10**10},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))}|x0"):
        tb.m_eig(gallery.choi(), **options)


def test_a_large_sparse_form_stays_sparse(monkeypatch):
    monkeypatch.delattr(tb.SparseForm, "_dense")
    generator = torch.Generator().manual_seed(0)
    indices = torch.stack([torch.randint(size, (3000,), generator=generator) for size in (40, 60, 40, 60)])
    form = tb.SparseForm(indices, randn(3000), (40, 60))
    pair, rounded, cert = tb.m_eig(form, starts=None), tb.bounds.unfolding(form), tb.certify(form)
    assert pair.converged
    assert rounded.estimate
    assert tb.bounds.gershgorin(form).lower <= cert.lower <= rounded.lower <= pair.value <= rounded.upper
    assert tb.verify(form, cert)


@pytest.mark.slow
def test_compiled_steps_give_the_same_answer():
    A = randn(300, 2, 2, 2, 2)
    close(tb.m_eig(A, compile=True, backend="torch").value, tb.m_eig(A).value)


def test_without_a_compiler_it_warns_and_goes_on(monkeypatch):
    def broken(*args, **kwargs):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setattr(_torch_compat, "_fused", _torch_compat._Fused)
    for A in (gallery.qi_cui_7_1(), gallery.ling_5_2()):
        with pytest.warns(RuntimeWarning, match="uncompiled"):
            close(tb.m_eig(A, compile=True, backend="torch").value, tb.m_eig(A).value)


@needs_data
@pytest.mark.usefixtures("each_backend")
def test_real_materials_as_given_and_rotated(materials):
    A, _, reference = materials
    assert ((tb.m_eig(A).value - reference).abs() <= 1e-6 * scale(A)).all()
    found = tb.m_eig(rotate(A, orthogonal(4, len(A), 3))).value
    assert ((found - reference).abs() > 1e-6 * scale(A)).sum() <= found.numel() / 2000
    assert (found.sign() == reference.sign()).all()


@needs_data
@pytest.mark.parametrize(
    ("name", "smallest", "largest"),
    [
        ("ff25_size_bm", 1.4743703, 1220.442271),
        ("ff100_size_bm", 1.4827319, 2806.496583),
        ("digits_8x8", 0, 149.263781),
    ],
)
def test_real_samples(name, smallest, largest):
    form = tb.covariance(np.load(DATA / f"{name}.npy"))
    pair = tb.m_eig(form)
    close(pair.value, smallest, 6e-8)
    assert pair.residual < 1e-9 * form.scale
    close(tb.m_eig(form, "largest").value, largest, 6e-7)


@pytest.mark.parametrize("n", [8, 30])
def test_a_graded_sparse_spectrum_does_not_stop_lanczos(n):
    """Its small eigenvalues cluster, and ARPACK cannot separate them."""
    rows, columns = torch.ones(n, n).nonzero().T
    indices, values = torch.stack([rows, columns] * 2), torch.logspace(-8, 0, n * n, dtype=torch.float64)
    form = tb.SparseForm(indices, values, (n, n))
    close(tb.m_eig(form, starts=None).value / 1e-8, 1, 1e-6)
    close(tb.bounds.unfolding(form).lower / 1e-8, 1, 1e-6)


@pytest.mark.parametrize("sizes", [(2, 2), (3, 2), (3, 3), (4, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_zero_is_exactly_zero_and_a_value_that_overflows_has_not_converged(sizes, dtype, backend):
    A = torch.zeros(2, *sizes, *sizes, dtype=dtype)
    A[1] = -torch.finfo(dtype).max / 2
    pair = tb.m_eig(A, backend=backend)
    assert pair.value.tolist() == [0, -torch.inf]
    assert pair.status.tolist() == [tb.Status.CONVERGED, tb.Status.NON_FINITE]
    assert pair.converged.tolist() == [True, False]
    assert tb.m_eig(A[0], "largest", backend=backend).value == 0
    if sizes[0] == sizes[1]:
        assert tb.z_eig(A, order=4, backend=backend).converged.tolist() == [True, False]
