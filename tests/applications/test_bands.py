import math

import numpy as np
import pytest
import torch

import torchbiq as tb
from experiments import inputs, planted
from experiments.benchmarks.elasticity import determinant_scan
from tests.support import close, orthogonal, randn, rotate
from torchbiq.applications.elasticity import acoustic_tensor, localization, prestressed, tangent


@pytest.mark.parametrize(("friction", "dilatancy"), [(0, 0), (0.3, 0.3), (0.6, 0), (0.9, 0.3)])
@pytest.mark.parametrize("N", [-0.3, 0, 0.2])
def test_the_critical_hardening_of_rudnicki_and_rice(each_backend, friction, dilatancy, N):
    nu, half = 0.3, math.sqrt(1 - 3 * N**2 / 4)
    deviator = torch.tensor([half - N / 2, N, -half - N / 2], dtype=torch.float64).diag()
    critical = (1 + nu) * ((dilatancy - friction) ** 2 / (9 * (1 - nu)) - (N + (dilatancy + friction) / 3) ** 2 / 2)
    hardening = critical + torch.tensor([1e-6, 0, -1e-6], dtype=torch.float64)
    A = rotate(inputs.drucker_prager(deviator, hardening, friction, dilatancy, nu), orthogonal(3))
    band = localization(A)
    assert band.value[0] > 1e-7 and band.value[2] < -1e-7 and band.converged.all()
    close(acoustic_tensor(A[1], band.normal[1], symmetric=False) @ band.polarisation[1], 0)
    assert (tb.m_eig(A[0]).value < -1e-4) == (friction != dilatancy)


def test_no_scan_finds_a_lower_determinant(each_backend):
    grading = torch.tensor([1, 0.1, 0.01])
    along_axes = torch.einsum("pijkl,j,l->pijkl", randn(300, 3, 3, 3, 3), grading, grading)
    badly_scaled = rotate(along_axes, orthogonal(300, 3))
    A = torch.cat([randn(500, 3, 3, 3, 3, seed=1), inputs.plastic_tangents(200), badly_scaled])
    band = localization(A)
    Q = acoustic_tensor(A, band.normal, symmetric=False)
    close(band.value, Q.det())
    assert (band.value.numpy() <= determinant_scan(A.numpy(), 5000) + 1e-10).all() and band.converged.all()
    lowest = [min(value.real for value in values if value.imag == 0) for values in np.linalg.eigvals(Q)]
    close((Q @ band.polarisation[..., None])[..., 0], torch.tensor(lowest)[:, None] * band.polarisation, 1e-8)


@pytest.mark.parametrize("bulk", [1.0, 1e4, 1e9])
def test_a_large_bulk_modulus_does_not_drown_the_shear(each_backend, bulk):
    eye, Q = torch.eye(3).double(), orthogonal(20, 3)
    shear = torch.einsum("ik,jl->ijkl", eye, torch.tensor([3.0, 2, 0.5]).double().diag())
    band = localization(rotate(shear + bulk * torch.einsum("ij,kl->ijkl", eye, eye), Q))
    close(band.value / (0.25 * (bulk + 0.5)), 1, 1e-5)
    close((band.normal * Q[..., 2]).sum(-1).abs(), 1, 1e-6)
    close((band.normal * band.polarisation).sum(-1), 0, 1e-5)
    close(localization(tb.gallery.isotropic(bulk, 1.0)).value / (bulk + 2), 1, 1e-5)


def holzapfel(count):
    first, second = torch.tensor([[0.8, 0.6, 0], [0.8, -0.6, 0]], dtype=torch.float64)

    def energy(F):
        stretches = torch.stack([F @ first, F @ second]).square().sum(1)
        fibres = 20 * (5 * (stretches - 1).relu() ** 2).exp().sum()
        return F.square().sum() / 2 - torch.logdet(F) + 500 * (torch.det(F) - 1) ** 2 + fibres

    F = torch.tensor([1.2, 1.1, 0.75], dtype=torch.float64).diag() + 0.05 * randn(count, 3, 3)
    return tangent(energy, F / F.det()[:, None, None] ** (1 / 3))


def cubic(count):
    shear = torch.logspace(-3, 3, count, dtype=torch.float64)  # (C11 - C12) / 2, where C44 is 1
    C = torch.stack([2 * shear] * 3 + [torch.ones_like(shear)] * 3, 1).diag_embed()
    C[:, :3, :3] += 3
    return rotate(tb.from_voigt(C), orthogonal(count, 3))


FAMILIES = {
    "one fibre": lambda count: planted.fibres(count, 1, 30),
    "two fibres": lambda count: planted.fibres(count, 2, 1e3),
    "three fibres": lambda count: planted.fibres(count, 3, 1e4),
    "three rigid fibres": lambda count: planted.fibres(count, 3, 1e8),
    "two fibres in a plane": lambda count: planted.fibres(count, 2, 1e6, d=2),
    "Holzapfel": holzapfel,
    "cubic": cubic,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_determinant_changes_sign_at_the_onset(each_backend, name):
    """With major symmetry, that is where the smallest M-eigenvalue does."""
    A = FAMILIES[name](300)
    past = localization(planted.past_onset(A, 1e-4))
    before = localization(planted.past_onset(A, -1e-4))
    assert (past.value < 0).all()
    assert (before.value > 0).all()
    assert past.converged.all()
    assert before.converged.all()


def test_a_narrow_valley_of_two_fibres_is_found(each_backend):
    fibres = torch.tensor([[2.0, 1, 1], [1, 0, 2]], dtype=torch.float64)
    stiffness = torch.einsum("f,fi,fj,fk,fl->ijkl", fibres.new_tensor([1000, 10]), *[fibres] * 4)
    A = prestressed(tb.gallery.isotropic(100.0, 1.0) + stiffness, fibres.new_tensor([0.3, -0.1, -1.1]).diag())
    band = localization(A)
    assert band.converged
    assert band.value <= acoustic_tensor(A, [111, -241, 964]).det() < -22_000


def test_plane_tangents_and_degenerate_ones(each_backend):
    A, angle = randn(30, 2, 2, 2, 2), torch.linspace(0, math.pi, 20_001, dtype=torch.float64)[:, None]
    scan = acoustic_tensor(A, torch.stack([angle.cos(), angle.sin()], -1), symmetric=False).det()
    close(localization(A).value, scan.amin(0), 1e-6)
    band = localization(torch.zeros(2, 3, 3, 3, 3))
    assert band.value.tolist() == [0, 0] and band.polarisation.norm(dim=-1).tolist() == [1, 1]
    with pytest.raises(ValueError, match="another unit"):
        localization(1e15 * tb.gallery.quartz().float())


@pytest.mark.parametrize("d", [2, 3])
def test_derivatives(d):
    A = (tb.gallery.isotropic(1.0, 1.0)[:d, :d, :d, :d] + 0.1 * randn(d, d, d, d)).requires_grad_()

    def fields(A):
        band = localization(A)
        return band.value, band.normal, band.polarisation

    assert torch.autograd.gradcheck(fields, A, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda A: fields(A)[0], A, fast_mode=True)
    flat = tb.gallery.isotropic(1.0, 1.0)[:d, :d, :d, :d].requires_grad_()
    assert torch.autograd.grad(sum(field.sum() for field in fields(flat)), flat)[0].abs().max() < 100


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_empty_batch_has_an_empty_gradient(size):
    A = randn(0, size, size, size, size).requires_grad_()
    localization(A).value.sum().backward()
    assert A.grad.shape == A.shape


@pytest.mark.slow
@pytest.mark.parametrize("scales", [(1, 1, 0.01), (1, 0.01, 0.01), (1, 0.1, 0.01)])
def test_the_minima_among_soft_normals_are_told_apart(each_backend, scales):
    scales = torch.tensor(scales, dtype=torch.float64)
    well_scaled = randn(300, 3, 3, 3, 3)
    A = torch.einsum("pijkl,j,l->pijkl", well_scaled, scales, scales)
    # An even scan of the well scaled tangent is a fine one of A, where A is soft.
    normals = torch.nn.functional.normalize(torch.from_numpy(inputs.hemisphere(2000)) / scales, dim=1)
    scanned = torch.einsum("pijkl,gj,gl->pgik", A, normals, normals).det().amin(1)
    band = localization(rotate(A, orthogonal(300, 3)))
    assert (band.value <= scanned + 1e-6 * scanned.abs()).all() and band.converged.all()
