"""Every storage against a dense twin that is built without it. A dense form meets a sparse twin, and SciPy."""

from unittest import mock

import pytest
import torch

import torchbiq as tb
from tests.forms.outside import Product
from tests.support import close, oracle_minimum, randn, scale, unit, value
from torchbiq.forms.combination import Combination


def dense(batch, m, n):
    entries = randn(*batch, m, n, m, n)
    return tb.as_form(entries.clone()), entries


def factored(batch, m, n, count=2):
    factors, weights = randn(*batch, count, m, n), randn(*batch, count, seed=1)
    return tb.FactoredForm(factors, weights), torch.einsum("...t,...tij,...tkl->...ijkl", weights, factors, factors)


def many_factors(batch, m, n):
    return factored(batch, m, n, count=30)


def shifted(batch, m, n):
    (form, entries), shift = factored(batch, m, n), randn(*batch, 1, seed=2)[..., 0]
    identity = shift[..., None, None, None, None] * tb.identity(m, n)
    return tb.FactoredForm(form.factors, form.weights, shift=shift), entries + identity


def sparse(batch, m, n):
    entries = randn(*batch, m, n, m, n) * (randn(*batch, m, n, m, n, seed=1) > 0.6)
    return tb.as_form(entries.to_sparse()), entries


def outer(batch, m, n, count=3):
    u = randn(*batch, count, m)
    v = randn(count, n, seed=1)
    weights = randn(*batch, count, seed=2)
    return tb.OuterProductForm(u, v, weights), torch.einsum("...t,...ti,tj,...tk,tl->...ijkl", weights, u, v, u, v)


def many_outer(batch, m, n):
    return outer(batch, m, n, count=40)


def outside(batch, m, n):
    left = randn(*batch, m, m)
    right = randn(*batch, n, n, seed=1)
    return Product(left, right), left[..., :, None, :, None] * right[..., None, :, None, :]


def combination(batch, m, n):
    """Large sums are kept in parts, and here a small one is."""
    parts = [make(batch, m, n) for make in (outer, shifted, sparse)]
    with mock.patch("torchbiq.forms.arithmetic._dense_serves", return_value=False):
        form = 0.3 * (parts[0][0] - parts[1][0]) + parts[2][0]
    assert type(form) is Combination
    return form, 0.3 * (parts[0][1] - parts[1][1]) + parts[2][1]


def lowest_by_oracle(entries):
    """By NumPy and SciPy alone."""
    flat = entries.reshape(-1, *entries.shape[-4:])
    return torch.tensor([oracle_minimum(tensor) for tensor in flat], dtype=torch.float64).view(entries.shape[:-4])


def in_other_storage(form, entries):
    """The entries in a storage that is not the form's own."""
    return entries.to_sparse() if type(form) is tb.forms.DenseForm else entries


FORMS = [dense, factored, many_factors, shifted, sparse, outer, many_outer, outside, combination]
pytestmark = [
    pytest.mark.parametrize("make", FORMS),
    pytest.mark.parametrize(("batch", "m", "n"), [((), 3, 4), ((2, 2), 4, 2), ((0,), 3, 3), ((2,), 1, 3)]),
]


def test_entries_values_and_negation(make, batch, m, n):
    form, entries = make(batch, m, n)
    x, y = randn(5, *batch, m), randn(n)
    assert form.shape == entries.shape
    close(form.to_dense(), entries)
    close(form.scale, scale(entries))
    close(form.diagonal(), torch.einsum("...ijij->...ij", entries))
    close(form(x, y), value(entries, x, y))
    close((-form).to_dense(), -entries)
    assert form.to(torch.float32)(x.float(), y.float()).dtype == torch.float32


def test_kernel_derivatives_match_autograd(make, batch, m, n):
    form, entries = make(batch, m, n)
    kernel, entries = form.flatten().kernel(), entries.reshape(-1, m, n, m, n)
    point = torch.cat([unit(len(entries), 3, m), unit(len(entries), 3, n, seed=1)], -1)
    close(kernel.eigenvalue(kernel(point)[0][..., 0]), value(entries[:, None], *point.split((m, n), -1)))
    for p, tensor in enumerate(entries):
        normalised = (tensor - kernel.shift[p] * tb.identity(m, n)) / kernel.unit[p]

        def half(z, normalised=normalised):
            return value(normalised, z[:m], z[m:]) / 2

        close(kernel.gradient(point)[p, 1], torch.func.grad(half)(point[p, 1]))
        close(kernel.hessian(point)[p, 1], torch.autograd.functional.hessian(half, point[p, 1]))
        assert kernel.ceiling()[p] >= tb.m_eig(normalised, "largest").value - 1e-9


@pytest.mark.sweep
def test_solvers_agree_with_the_dense_twin(make, batch, m, n):
    form, entries = make(batch, m, n)
    twin = in_other_storage(form, entries)
    close(tb.m_eig(form).value, lowest_by_oracle(entries), 1e-7)
    largest = -lowest_by_oracle(-entries)
    for method in ("auto", "pam", "pam-multilinear"):
        close(tb.m_eig(form, "largest", method, starts=12, max_iter=300).value, largest, 1e-4)
    close(tb.bounds.gershgorin(form).rows, tb.bounds.gershgorin(twin).rows)
    unfolding = tb.symmetrize(entries).reshape(*batch, m * n, m * n)
    close(tb.bounds.unfolding(form).lower, torch.linalg.eigvalsh(unfolding)[..., 0], 1e-7)
    cert = tb.certify(form)
    assert cert.closed.all()
    assert tb.verify(form, cert).all()
    assert cert.lower.shape == batch
    for name, mask in vars(tb.classify(form)).items():
        assert torch.equal(mask, getattr(tb.classify(twin), name)), name


def test_what_searches_and_proofs_ask_of_it(make, batch, m, n):
    form, entries = make(batch, m, n)
    form = form.flatten()
    entries = entries.reshape(-1, m, n, m, n)
    diagonal = torch.einsum("pijij->pij", entries).flatten(1)
    for sign in (1, -1):
        entry = form.extreme_diagonal(sign)
        close(entry.value, sign * (sign * diagonal).amin(1))
        close(diagonal.gather(1, entry.place[:, None])[:, 0], entry.value)
    normalised, size = form.normalised()
    assert (normalised.first_bound().lower * size <= lowest_by_oracle(entries) + 1e-12).all()

    symmetric = tb.symmetrize(entries)
    for side, length, subscripts in ((0, n, "pijkl,pjl->pik"), (1, m, "pijkl,pik->pjl")):
        matrices = randn(len(entries), length, length)
        matrices = matrices + matrices.mT
        trace = form.partial_trace(matrices, side)
        close((trace + trace.mT) / 2, torch.einsum(subscripts, symmetric, matrices))

    rows = randn(len(entries), m).exp()
    columns = randn(len(entries), n, seed=1).exp()
    changed = form.in_units(rows, columns)
    if changed is not None:
        close(changed(rows, columns), entries.sum((1, 2, 3, 4)))


@pytest.mark.sweep
@pytest.mark.parametrize("make_other", [dense, shifted, sparse, outer])
def test_arithmetic(make, make_other, batch, m, n):
    (A, a), (B, b), c = make(batch, m, n), make_other((), m, n), randn(*batch, 1)[..., 0]
    result = c * A - B / 3 + 2 * (B + A)
    close(result.to_dense(), (c[..., None, None, None, None] + 2) * a + 5 * b / 3)
    assert type(result) is (type(A) if type(A) is type(B) else tb.forms.DenseForm)
    close(tb.m_eig(result).value, tb.m_eig(result.to_dense()).value, 1e-8)
    cert = tb.certify(result)
    assert cert.closed.all() and tb.verify(result, cert).all() and tb.verify(result, cert, exact=True).all()


def test_indexing_and_conversions(make, batch, m, n):
    form, entries = make(batch, m, n)
    assert form.float().dtype == form.to(dtype=torch.float32, device="cpu").dtype == torch.float32
    close(form.float().double().to_dense(), entries, 1e-4)
    if not batch:
        with pytest.raises(TypeError, match="no batch axis"):
            form[0]
        return
    assert len(list(form)) == batch[0]
    for index in (slice(1, None), None, torch.arange(batch[0]) == 1, *([-1, [1, 0]] if batch[0] else [])):
        assert form[index].shape == entries[index].shape
        close(form[index].to_dense(), entries[index])
    with pytest.raises(IndexError):
        form[(0,) * (len(batch) + 1)]
