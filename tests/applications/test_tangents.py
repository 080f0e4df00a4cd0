"""Tangents of energies that decompose, where their eigenvalues repeat."""

import pytest
import torch
from torch import linalg

import torchbiq as tb
from tests.support import close, orthogonal, randn
from torchbiq.applications import elasticity

EYE, FIBRE = torch.eye(3, dtype=torch.float64), torch.tensor([0.6, 0, 0.8], dtype=torch.float64)


def of_stretches(stretches):
    def energy(F):
        s = stretches(F)
        return s.square().sum() / 2 + 0.1 * (s**4).sum() - s.log().sum() + 5 * (s.prod() - 1) ** 2

    return energy


def in_invariants(F):
    J = torch.det(F)
    return F.square().sum() / 2 + 0.1 * (F.T @ F).square().sum() - J.log() + 5 * (J - 1) ** 2


def with_a_fibre(square):
    return lambda F: in_invariants(F) + FIBRE.to(F) @ square(F.T @ F) @ FIBRE.to(F)


def square_by_eigh(C):
    values, vectors = linalg.eigh(C)
    return vectors * values**2 @ vectors.T


#: name: (an energy that decomposes, the same without)
TWINS = {
    "eigvalsh": (of_stretches(lambda F: linalg.eigvalsh(F.T @ F).sqrt()), in_invariants),
    "eigh": (of_stretches(lambda F: linalg.eigh(F @ F.T, UPLO="U").eigenvalues.sqrt()), in_invariants),
    "strain": (of_stretches(lambda F: (1 + linalg.eigvalsh(F.T @ F - EYE.to(F))).sqrt()), in_invariants),
    "svdvals": (of_stretches(linalg.svdvals), in_invariants),
    "svd": (of_stretches(lambda F: F.svd().S), in_invariants),
    "eigvals": (of_stretches(lambda F: linalg.eigvals(F.T @ F).real.sqrt()), in_invariants),
    "vectors": (with_a_fibre(square_by_eigh), with_a_fibre(lambda C: C @ C)),
    "nuclear": (lambda F: linalg.matrix_norm(F.T @ F @ F.T @ F, "nuc"), lambda F: (F.T @ F).square().sum()),
}


def states():
    gaps = [0, 1e-15, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 0.1]
    stretches = [s for g in gaps for s in ([1.5, 0.8, 0.8 + g], [1, 1 + g, 1 - g], [4, 4 + g, 0.2])]
    diagonal = torch.tensor(stretches, dtype=torch.float64).diag_embed()
    turns = orthogonal(2, 3, len(stretches), 3)
    turns = turns * turns.det()[..., None, None]
    return torch.cat([diagonal[None], turns[0] @ diagonal @ turns[1]])


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", TWINS)
def test_a_decomposition_gives_the_tangent_of_its_twin(name):
    energy, twin = TWINS[name]
    expected = elasticity.tangent(twin, states())
    scale = expected.abs().amax((-4, -3, -2, -1), keepdim=True)
    close(elasticity.tangent(energy, states()) / scale, expected / scale, 1e-9)
    with torch.no_grad():
        single = elasticity.tangent(energy, states().float())
    assert single.dtype == torch.float32
    close(single / scale, expected / scale, 1e-5)


@pytest.mark.parametrize("bulk", [5, 5e8])
def test_the_margin_in_uniaxial_tension_is_the_same_for_every_rotation(bulk):
    def energy(F):
        s = linalg.eigvalsh(F.T @ F).sqrt()
        return s.square().sum() / 2 - s.prod().log() + bulk * (s.prod() - 1) ** 2

    F = torch.tensor([1.5, 1.5**-0.5, 1.5**-0.5], dtype=torch.float64).diag() @ orthogonal(60, 3)
    close(tb.m_eig(elasticity.tangent(energy, F)).value, 1, 1e-9 + 1e-12 * bulk)


def test_gradients_pass_through_repeated_stretches():
    F, weight, mu = states()[1].clone().requires_grad_(), randn(3, 3, 3, 3), torch.tensor(2.0, requires_grad=True)
    found, expected = (
        torch.autograd.grad((elasticity.tangent(lambda F, W=W: mu * W(F), F) * weight).sum(), (F, mu))
        for W in TWINS["svdvals"]
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_a_float32_network_of_stretches():
    layer = torch.nn.Linear(1, 4)
    energy = lambda F: layer(linalg.svdvals(F)[:, None]).tanh().sum()  # noqa: E731
    single = elasticity.tangent(energy, torch.eye(3))
    layer.double()
    close(single, elasticity.tangent(energy, EYE), 1e-6)


def softening(F):
    strains = linalg.eigvalsh(F + F.T) / 2 - 1
    size = strains.square().sum()
    return torch.where(size < 1e-10, size, 0.1 * size + 0.9e-10)


def test_a_tiny_regime_around_repeated_eigenvalues_is_not_stepped_over():
    close(elasticity.tangent(softening, EYE), tb.gallery.isotropic(0.0, 1.0), 1e-8)


@pytest.mark.parametrize(
    "energy",
    [
        lambda F: linalg.svdvals(F)[0] ** 2,
        lambda F: in_invariants(F) + 1e-4 * linalg.matrix_norm(F, 2),
        lambda F: (linalg.svdvals(F) - 1).relu().square().sum(),
        lambda F: linalg.eigh(F.T @ F).eigenvectors[0, 0] ** 2,
    ],
)
def test_an_energy_that_is_not_smooth_there_is_refused(energy):
    apart = torch.tensor([1.3, 0.9, 0.7], dtype=torch.float64).diag() @ orthogonal(3)
    close(elasticity.tangent(energy, apart), torch.autograd.functional.hessian(energy, apart))
    with pytest.raises(ValueError, match="cannot be trusted at batch index 1"):
        elasticity.tangent(energy, torch.stack([apart, EYE]))


@pytest.mark.parametrize("d", [2, 3])
def test_the_energies_agree_at_rest_and_with_each_other(d):
    at_rest = tb.gallery.isotropic(4.0, 1.5)[:d, :d, :d, :d]
    mooney, ogden = elasticity.mooney_rivlin(0.5, 0.25, 5.0), elasticity.ogden([1.0, -0.5], [2.0, -2.0], 5.0)
    for energy in (elasticity.neo_hookean(4.0, 1.5), elasticity.hencky(4.0, 1.5), mooney, ogden):
        close(energy(EYE[:d, :d]), 0)
        close(elasticity.tangent(energy, EYE[:d, :d]), at_rest)
        with pytest.raises(ValueError, match="det F > 0"):
            elasticity.tangent(energy, torch.tensor([-1.0, 1, 1])[:d].diag())
    F = EYE[:d, :d] + 0.1 * randn(9, d, d)
    close(elasticity.tangent(ogden, F), elasticity.tangent(mooney, F))
