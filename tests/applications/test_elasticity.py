import math

import torch

import torchbiq as tb
from tests.support import close, randn, unit, value
from torchbiq.applications import elasticity

SVK = elasticity.st_venant_kirchhoff(1.5, 1.0)


def stretch(s):
    return torch.diag(torch.tensor([s, 1, 1], dtype=torch.float64))


def test_waves_in_an_isotropic_solid():
    A, n = tb.gallery.isotropic(1.5, 1), unit(3)
    close(elasticity.acoustic_tensor(A, 7 * n), torch.eye(3) + 2.5 * torch.outer(n, n))
    close(elasticity.wave_speeds(A, unit(5, 3), 4.0), [0.5, 0.5, math.sqrt(3.5) / 2])
    assert elasticity.wave_speeds(tb.gallery.bcc_titanium(), [1, 1, 0], 4.4)[0].isnan()


def test_an_elliptic_material_need_not_be_born_stable():
    A = tb.gallery.isotropic(-0.9, 1)  # its bulk modulus is negative
    lowest, verdict = elasticity.born_stability(A)
    close(lowest, 3 * -0.9 + 2)
    assert (verdict, tb.certify(A).verdict) == (tb.Verdict.NOT_PSD, tb.Verdict.POSITIVE_DEFINITE)


def test_st_venant_kirchhoff_tangents():
    F, eye = torch.eye(3) + 0.2 * randn(2, 4, 3, 3), torch.eye(3).double()
    E = (F.mT @ F - eye) / 2
    S = 1.5 * torch.einsum("...ii", E)[..., None, None] * eye + 2 * E
    expected = torch.einsum("ik,...jl->...ijkl", eye, S) + 1.5 * torch.einsum("...ij,...kl->...ijkl", F, F)
    expected += torch.einsum("...il,...kj->...ijkl", F, F) + torch.einsum("...ik,jl->...ijkl", F @ F.mT, eye)
    close(elasticity.tangent(SVK, F), expected)
    close(
        tb.m_eig(elasticity.tangent(SVK, torch.stack([stretch(s) for s in (1, 0.8, 0.7)]))).value,
        [1, 0.314, -0.0185],
        5e-4,
    )


def test_a_neo_hookean_tangent_has_its_shear_modulus_for_minimum():
    def energy(F):
        return F.square().sum() - 2 * torch.logdet(F) + (torch.det(F) - 1) ** 2 / 4

    F = torch.cat([torch.eye(3)[None], torch.eye(3) + 0.1 * randn(5, 3, 3)])
    close(tb.m_eig(elasticity.tangent(energy, F)).value, 2)


def test_the_load_at_which_ellipticity_is_lost():
    limit = elasticity.ellipticity_limit(SVK, stretch, 1.0, 0.5)
    before, after = (tb.certify(elasticity.tangent(SVK, stretch(limit.load + d)), 1e-9).verdict for d in (1e-6, -1e-6))
    assert (before, after) == (tb.Verdict.POSITIVE_DEFINITE, tb.Verdict.NOT_PSD)
    assert 0.7 < limit.load < limit.last_elliptic < 0.71
    close(value(elasticity.tangent(SVK, stretch(limit.load)), limit.polarisation, limit.normal), 0, 1e-7)
    assert elasticity.ellipticity_limit(SVK, stretch, 1.0, 0.9) is None
    assert elasticity.ellipticity_limit(SVK, stretch, 0.6, 0.5).last_elliptic is None
