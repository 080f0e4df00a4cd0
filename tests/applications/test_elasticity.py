import dataclasses
import math
import re

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchbiq as tb
from experiments import inputs
from tests.support import close, oracle_minimum, orthogonal, randn, rotate, unit, value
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


def test_a_stiff_polyconvex_energy_has_no_limit():
    def energy(bulk):
        return lambda F: (torch.det(F) ** (-2 / 3) * F.square().sum() - 3) / 2 + bulk * (torch.det(F) - 1) ** 2

    for dtype in (torch.float64, torch.float32):
        assert (
            elasticity.ellipticity_limit(energy(5e8), lambda s, dtype=dtype: isochoric(s).to(dtype), 1.0, 3.0) is None
        )
    with pytest.raises(ValueError, match=r"At load 1 .* neither proved nor lost"):
        elasticity.ellipticity_limit(energy(2e13), isochoric, 1.0, 3.0)


def isochoric(s):
    return torch.diag(torch.tensor([s, s**-0.5, s**-0.5], dtype=torch.float64))


def hencky_margin(stretch, lam=1.5, mu=1.0):
    """A scan of Ogden's closed-form tangent in principal axes, at `isochoric(stretch)`, over a plane of normals."""
    s = isochoric(stretch).diagonal().numpy()
    first, A = 2 * mu * np.log(s) / s, np.zeros((3,) * 4)
    second = lam / np.outer(s, s) + np.diag(2 * mu * (1 - np.log(s)) / s**2)
    for i, j in np.ndindex(3, 3):
        A[i, i, j, j] = second[i, j]
        if i != j:
            minus = second[i, i] - second[i, j] if s[i] == s[j] else (first[i] - first[j]) / (s[i] - s[j])
            plus = (first[i] + first[j]) / (s[i] + s[j])
            A[i, j, i, j], A[i, j, j, i] = (minus + plus) / 2, (minus - plus) / 2
    angle = np.linspace(0, np.pi / 2, 4001)
    n = np.stack([np.cos(angle), np.sin(angle), 0 * angle], 1)
    return np.linalg.eigvalsh(np.einsum("ijkl,sj,sl->sik", A, n, n)).min()


@pytest.mark.parametrize("stop", [6.0, 0.2])
def test_hencky_loses_ellipticity_where_a_scan_says(stop):
    limit = elasticity.ellipticity_limit(elasticity.hencky(1.5, 1.0), isochoric, 1.0, stop)
    assert limit.load == pytest.approx(brentq(hencky_margin, 1.0, stop), rel=1e-6)


def test_a_pressure_lowers_every_value_by_itself():
    A, eye = tb.gallery.quartz(), torch.eye(3).double()
    close(
        tb.m_eig(elasticity.prestressed(A, torch.tensor([-40.0, 5])[:, None, None] * eye)).value,
        tb.m_eig(A).value + torch.tensor([-40, 5]),
    )
    with pytest.raises(ValueError, match="Cauchy"):
        elasticity.prestressed(A, randn(3, 3))


def test_prestress_is_the_tangent_of_the_stressed_energy():
    C, stress = tb.gallery.olivine(), randn(3, 3) + randn(3, 3).T

    def energy(F):
        E = (F.T @ F - torch.eye(3)) / 2
        return (stress * E).sum() + torch.einsum("ijkl,ij,kl", C, E, E) / 2

    close(elasticity.prestressed(C, stress), elasticity.tangent(energy, torch.eye(3).double()))


def test_waves_without_major_symmetry():
    A, n = inputs.plastic_tangents(20), unit(20, 3)
    Q = elasticity.acoustic_tensor(A, n, symmetric=False)
    close(Q, torch.einsum("pijkl,pj,pl->pik", A, n, n))
    close(elasticity.acoustic_tensor(A, n), (Q + Q.mT) / 2)
    speeds = elasticity.wave_speeds(A, n, 2.0)
    close(speeds.nan_to_num(), np.sqrt(np.sort(np.linalg.eigvals(Q).real).clip(0) / 2), 1e-7)
    flutter = torch.einsum("ik,jl->ijkl", torch.tensor([[1.0, 1, 0], [-1, 1, 0], [0, 0, 4]]), torch.eye(3))
    assert elasticity.wave_speeds(flutter, [1, 0, 0], 1.0).nan_to_num(-1).tolist() == [-1, -1, 2]


def test_moduli_in_closed_form():
    found = elasticity.moduli(tb.gallery.isotropic(150.0, 100.0))
    close(dataclasses.astuple(found), [650 / 3, 100, 260, 0.3] * 3)
    (c11, c12, *_), c44 = tb.to_voigt(tb.gallery.copper())[0], tb.to_voigt(tb.gallery.copper())[3, 3]
    found = elasticity.moduli(rotate(tb.gallery.copper(), orthogonal(3)))
    voigt, reuss = (c11 - c12 + 3 * c44) / 5, 5 * (c11 - c12) * c44 / (4 * c44 + 3 * (c11 - c12))
    close(
        [found.bulk, found.shear_voigt, found.shear_reuss, found.shear],
        [(c11 + 2 * c12) / 3, voigt, reuss, (voigt + reuss) / 2],
    )
    sheet = elasticity.moduli(tb.from_voigt([[350, 60, 0], [60, 350, 0], [0, 0, 145]]))
    close([sheet.bulk, sheet.shear, sheet.young, sheet.poisson], [205, 145, 350 - 60**2 / 350, 60 / 350])
    fluid = elasticity.moduli(tb.gallery.isotropic(2.0, 0.0))
    assert fluid.bulk_voigt == 2 and fluid.shear_reuss.isnan()
    assert torch.autograd.gradcheck(lambda A: elasticity.moduli(A).young, tb.gallery.quartz().requires_grad_())


@pytest.mark.filterwarnings("ignore")
def test_moduli_beside_elasticipy():
    tensors = pytest.importorskip("elasticipy.tensors.elasticity")
    factors = randn(5, 6, 6)
    for C in factors @ factors.mT + torch.eye(6):
        ours, theirs = elasticity.moduli(tb.from_voigt(C)), tensors.StiffnessTensor(C.numpy())
        for suffix, average in (
            ("", theirs.Hill_average),
            ("_voigt", theirs.Voigt_average),
            ("_reuss", theirs.Reuss_average),
        ):
            solid, x, y = average(), [1, 0, 0], [0, 1, 0]
            expected = [
                solid.bulk_modulus,
                solid.shear_modulus.eval(x, y),
                solid.Young_modulus.eval(x),
                solid.Poisson_ratio.eval(x, y),
            ]
            close(
                [getattr(ours, name + suffix) for name in ("bulk", "shear", "young", "poisson")],
                np.array(expected, float),
            )


def test_a_felupe_field_is_told_the_move_that_is_right():
    import felupe

    F = torch.eye(3) + 0.1 * randn(8, 8, 3, 3)
    (field,) = felupe.NeoHooke(mu=2.0, bulk=30.0).hessian([F.movedim((2, 3), (0, 1)).numpy(), None])
    for call in (tb.m_eig, tb.certify, tb.to_voigt, elasticity.localization):
        with pytest.raises(ValueError, match="movedim") as refusal:
            call(field)
        assert "permute" not in str(refusal.value)
    moved = eval(re.search(r"A\.movedim\S* .*\)\)", str(refusal.value))[0], {"A": torch.from_numpy(field)})
    close(moved, elasticity.tangent(elasticity.mooney_rivlin(1.0, 0.0, 30.0), F))


@pytest.mark.filterwarnings("ignore")
def test_tangents_from_torch_fem():
    from torchfem import materials

    def step(material, strain):
        zeros, eye = torch.zeros_like(strain), torch.eye(3).expand_as(strain)
        state = zeros.new_zeros(len(strain), material.n_state)
        return material.vectorize(len(strain)).step(strain, eye, zeros, state, zeros, zeros[:, 0, :1], 1)[2]

    torch.set_default_dtype(torch.float64)
    try:
        energy, strain = elasticity.neo_hookean(3.0, 2.0), 0.1 * randn(6, 3, 3)
        rubber = step(materials.Hyperelastic3D(lambda F, _: energy(F), [0.0]), strain)
        metal = step(materials.IsotropicPlasticity3D(260.0, 0.3, lambda q: 0.1 + 5 * q, lambda q: 5 + 0 * q), strain)
    finally:
        torch.set_default_dtype(torch.float32)
    close(rubber, elasticity.tangent(energy, torch.eye(3) + strain))
    close(tb.certify(rubber).lower, 2, 1e-4)
    cert = tb.certify(metal)
    close(cert.upper, [oracle_minimum(A) for A in metal], 1e-6)
    assert (cert.lower > 0).all() and (cert.upper < 10).all() and (elasticity.localization(metal).value > 0).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_fluid_has_shear_speeds_of_zero(dtype):
    fluid = tb.gallery.isotropic(2.2, 0.0).to(dtype)
    speeds = elasticity.wave_speeds(fluid, randn(200, 3), 1.0)
    close(speeds, [0, 0, 2.2**0.5], 4 * torch.finfo(dtype).eps ** 0.5)
    unstable = tb.gallery.isotropic(2.2, -1e-4).to(dtype)
    assert elasticity.wave_speeds(unstable, [1, 1, 1], 1.0)[:2].isnan().all()
