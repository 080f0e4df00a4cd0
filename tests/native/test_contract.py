"""What the torch path and the kernels of every instruction set all promise."""

import numpy as np
import pytest
import torch

import torchbiq as tb
from experiments import planted
from tests.support import close, oracle_minimum, orthogonal, randn, residual, rotate, scale, unit, value
from torchbiq import native
from torchbiq.applications.elasticity import localization

AROUND_THE_LANES = [1, 2, 3, 7, 8, 9, 15, 16, 17, 33]
SMALL, LARGER = [(2, 2), (2, 3), (3, 2), (3, 3)], [(1, 1), (1, 5), (5, 1), (4, 4), (2, 7), (6, 3)]


@pytest.fixture(params=["torch", *native.INSTRUCTION_SETS])
def backend(request, monkeypatch):
    if request.param == "torch":
        return "torch"
    if request.param not in native.instruction_sets():
        pytest.skip(native.unavailable() or f"this machine has no {request.param}")
    monkeypatch.setenv(native.FORCED_BY, request.param)
    assert native.module().__name__.endswith(request.param)
    return "native"


@pytest.mark.parametrize(("m", "n"), SMALL + LARGER)
def test_against_an_independent_solver(backend, m, n):
    A = randn(2, m, n, m, n, seed=m + n)
    for which, sign in (("smallest", 1), ("largest", -1)):
        pair = tb.m_eig(A, which, backend=backend)
        close(pair.value, [sign * oracle_minimum(sign * a, 300, 4) for a in A])
        close(pair.value, value(A, pair.x, pair.y), 1e-13)
        close(pair.residual, residual(A, pair.x, pair.y), 1e-13)
        assert pair.converged.all()


@pytest.mark.parametrize(("m", "n"), [(3, 3), (2, 3), (4, 3)])
def test_batch_sizes_around_the_lane_width(backend, m, n):
    A = randn(257, m, n, m, n)
    whole = tb.m_eig(A, backend=backend)
    for count in AROUND_THE_LANES:
        part = tb.m_eig(A[-count:], backend=backend)
        close(part.value, whole.value[-count:], 1e-12)
        assert backend == "torch" or (m, n) == (4, 3) or torch.equal(part.x, whole.x[-count:])


@pytest.mark.parametrize("count", [*AROUND_THE_LANES, 600])
def test_counts_of_starts_around_the_lane_width(backend, count):
    A, x0, y0 = randn(2, 3, 4, 3, 4), unit(2, count, 3), unit(2, count, 4, seed=1)
    runs = tb.m_eig(A, starts=(x0, y0), all_starts=True, backend=backend).starts
    assert runs.converged.all()
    assert (runs.value <= value(A[:, None], x0, y0)).all()
    close(residual(A[:, None], runs.x, runs.y), 0, 1e-9)
    unmoved = tb.m_eig(A, starts=(x0, y0), all_starts=True, max_iter=0, backend=backend).starts
    close(unmoved.value, value(A[:, None], x0, y0), 1e-5)
    assert (unmoved.status == tb.Status.MAX_ITER).all()


@pytest.mark.parametrize(("m", "n"), [(3, 3), (2, 3), (4, 5)])
def test_empty_strided_and_float32_input(backend, m, n):
    A = randn(18, m, n, m, n)
    expected = tb.m_eig(A, backend="torch").value
    strided = A.permute(4, 3, 2, 1, 0).contiguous().permute(4, 3, 2, 1, 0)[::2]
    close(tb.m_eig(strided, backend=backend).value, expected[::2])
    close(tb.m_eig(A[3].expand(9, -1, -1, -1, -1), backend=backend).value, expected[3])
    close(tb.m_eig(A.numpy()[::-1], backend=backend).value, expected.flip(0))
    close(tb.m_eig(A.to_sparse(), backend=backend).value, expected)
    single = tb.m_eig(A.float(), backend=backend)
    assert single.value.dtype == single.x.dtype == single.residual.dtype == torch.float32
    close(single.value, expected, 1e-5)
    assert tb.m_eig(A[:0], backend=backend).y.shape == (0, n)
    assert tb.certify(A[:0], backend=backend).lower.shape == (0,)
    close(tb.certify(strided.float(), backend=backend).upper, expected[::2], 1e-5)


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nan_is_refused_even_if_it_appears_after_the_check(backend, n, bad):
    A = randn(20, n, n, n, n)
    form = tb.as_form(A)
    A[11, 0, 1, 0, 1] = bad
    for given in (A, form):
        for call in (tb.m_eig, tb.certify):
            with pytest.raises(ValueError, match="NaN or infinity at batch index 11"):
                call(given, backend=backend)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_zero_flat_and_extreme_scales(backend, n):
    A = randn(n, n, n, n)
    sizes = torch.tensor([1e-310, 1e-200, 1e200, 1e307], dtype=torch.float64)
    pair = tb.m_eig(A * sizes[:, None, None, None, None], backend=backend)
    close(pair.value / sizes, oracle_minimum(A, 300, 4))
    flat = tb.m_eig(torch.stack([0 * A, 3 * tb.identity(n, n), tb.gallery.isotropic(n=n)]), backend=backend)
    close(flat.value, [0, 3, 1])
    close(flat.x.norm(dim=-1), 1)
    assert flat.converged.all()


@pytest.mark.parametrize(("m", "n", "count"), [(3, 3, 300), (2, 3, 20), (4, 4, 3), (3, 5, 3)])
def test_stiff_tensors(backend, m, n, count):
    A, minimum = planted.incompressible(count, 1e9, m, n, seed=1)
    close(tb.m_eig(A, backend=backend).value / minimum, 1, 1e-3)


@pytest.mark.parametrize(("m", "n"), SMALL)
@pytest.mark.parametrize("until", ["gap", "verdict"])
def test_proofs(backend, m, n, until):
    for count in (1, 9, 17):
        A = randn(count, m, n, m, n) + 2.5 * tb.identity(m, n)
        cert, truth = tb.certify(A, until=until, backend=backend), tb.m_eig(A, backend="torch").value
        assert tb.verify(A, cert).all()
        assert ((cert.lower <= truth) & (truth <= cert.upper)).all()
        assert (cert.verdict == torch.where(truth > 0, tb.Verdict.POSITIVE_DEFINITE, tb.Verdict.NOT_PSD)).all()
        assert until == "verdict" or (cert.upper - cert.lower <= 1e-6 * scale(A)).all()


def test_a_form_that_is_no_sum_of_squares_gets_no_bound_above_its_minimum(backend):
    A = rotate(tb.gallery.choi(), orthogonal(3), orthogonal(3, seed=1))
    cert = tb.certify(A, time_limit=0, backend=backend)
    assert tb.verify(A, cert)
    assert cert.lower < -0.09  # the first order reaches only -0.097


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_symmetric_tensors_against_their_spectrum(backend, order):
    T = tb.symmetrize_tensor(randn(3, *[3] * order), order)
    values = tb.z_spectrum(T, order=order).values.numpy()
    close(tb.z_eig(T, "largest", order=order, backend=backend).value, np.nanmax(values, 1))
    close(tb.z_eig(T, order=order, backend=backend).value, -np.nanmax(values, 1) if order % 2 else values[:, 0])
    assert tb.z_eig(T[:0], order=order, backend=backend).x.shape == (0, 3)


def test_gradients(backend):
    def outputs(A):
        pair = tb.m_eig(A, backend=backend)
        return pair.value, pair.y

    for shape in ((2, 3, 2, 3), (2, 4, 2, 4)):
        assert torch.autograd.gradcheck(outputs, randn(*shape).requires_grad_(), fast_mode=True)


def test_the_least_determinant_around_the_lane_width(backend):
    A = randn(19, 3, 3, 3, 3)
    expected = localization(A, backend="torch")
    for count in (1, 7, 8, 19):
        found = localization(A[:count], backend=backend)
        close(found.value, expected.value[:count])
        close(found.normal, expected.normal[:count], 1e-6)
