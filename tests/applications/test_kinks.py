"""Energies that are written with kinks, at states that sit on them. The right tangents are those of smooth twins."""

import math

import pytest
import torch
from torch import linalg

import torchbiq as tb
from tests.support import close, orthogonal, randn
from torchbiq.applications import elasticity

EYE = torch.eye(3, dtype=torch.float64)


def shear(amount):
    return EYE + amount * EYE[0].outer(EYE[1])


def stretch(*stretches):
    return torch.tensor([*stretches, 1.0, 1.0][:3], dtype=torch.float64).diag()


def hessian(energy, F):
    return torch.autograd.functional.hessian(energy, F)


def volume_change(F):
    return F[0] @ linalg.cross(F[1], F[2]) - 1


def green(F):
    return (F.T @ F - EYE) / 2


def base(F):
    return F.square().sum() / 2 + 0.1 * (F.T @ F).square().sum()


def masked_square(t):
    return (t > 0) * t**2 + (t < 0) * t**2


#: Each of these is t².
SQUARES = {
    "relu": lambda t: t.relu() ** 2 + (-t).relu() ** 2,
    "clamp": lambda t: t.clamp(min=0) ** 2 + t.clamp(max=0) ** 2,
    "abs": lambda t: t.abs() ** 2,
    "brackets": lambda t: ((t + t.abs()) / 2) ** 2 + ((t - t.abs()) / 2) ** 2,
    "maximum": lambda t: torch.maximum(t, 0 * t) ** 2 + torch.minimum(t, 0 * t) ** 2,
    "where": lambda t: torch.where(t > 0, t**2, 0) + torch.where(t < 0, t**2, 0),
    "mask": masked_square,
    "sign": lambda t: t.sign() * t * t.abs(),
    "root": lambda t: (t**2).sqrt() ** 2,
    "shrink": lambda t: torch.nn.functional.softshrink(t, 0.0) ** 2,
}
ISOCHORIC = torch.stack([EYE, shear(0.7), stretch(2, 0.5), orthogonal(3) @ shear(0.3) @ orthogonal(3).T])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", SQUARES)
def test_a_square_has_its_tangent_however_it_is_written(name, dtype):
    F = torch.cat([ISOCHORIC, EYE + 0.1 * randn(2, 3, 3)]).to(dtype)
    found = elasticity.tangent(lambda F: base(F) + 3 * SQUARES[name](volume_change(F)), F)
    expected = [hessian(lambda F: base(F) + 3 * volume_change(F) ** 2, one.double()) for one in F]
    assert found.dtype == dtype
    close(found, torch.stack(expected), 1e-9 if dtype == torch.float64 else 1e-5)


def invariant_excess(F):
    """It is 0 at rest, and grows with the square of a strain."""
    return F.square().sum() * (volume_change(F) + 1) ** (-2 / 3) - 3


def nothing(F):
    return 0 * F.sum()


def two_volumetric_laws(F):
    change = volume_change(F)
    return torch.where(change > 0, change**2, change.log1p() ** 2)


#: name: (a term that is twice differentiable at rest, one with the same tangent there)
AT_REST = {
    "norm²": (lambda F: green(F).norm() ** 2, lambda F: green(F).square().sum()),
    "norm³": (lambda F: green(F).norm() ** 3, nothing),
    "norm^2.5": (lambda F: green(F).square().sum() ** 1.25, nothing),
    "relu³": (lambda F: volume_change(F).relu() ** 3, nothing),
    "relu^2.2": (lambda F: volume_change(F).relu() ** 2.2, nothing),
    "two laws": (two_volumetric_laws, lambda F: volume_change(F) ** 2),
    "masked laws": (
        lambda F: masked_square(volume_change(F)) + volume_change(F).relu() ** 3,
        lambda F: volume_change(F) ** 2,
    ),
    "relu of a square": (lambda F: invariant_excess(F).relu(), invariant_excess),
    "guarded root": (lambda F: green(F).square().sum().clamp(min=1e-30).sqrt() ** 2, lambda F: green(F).square().sum()),
    "cubes of stretches": (lambda F: (linalg.svdvals(F) - 1).relu().pow(3).sum(), nothing),
    "rotation": (lambda F: masked_square(F[0, 1] - F[1, 0]), lambda F: (F[0, 1] - F[1, 0]) ** 2),
}


@pytest.mark.parametrize("name", AT_REST)
def test_whatever_is_twice_differentiable_at_rest_has_its_tangent(name):
    term, twin = AT_REST[name]
    found = elasticity.tangent(lambda F: base(F) + term(F), EYE)
    close(found, hessian(lambda F: base(F) + twin(F), EYE), 1e-7 if name == "norm^2.5" else 1e-9)


def split_elasticity(strain, damage=0.0):
    """Miehe's spectral split, with λ = 1.5 and μ = 1."""

    def square(t):
        return (1 - damage) * t.relu() ** 2 + (-t).relu() ** 2

    principal = linalg.eigvalsh((strain + strain.T) / 2)
    return 0.75 * square(principal.sum()) + square(principal).sum()


SMALL_STRAINS = torch.stack([EYE, stretch(1.02, 0.99), shear(0.02), stretch(1.01), stretch(1.0001, 0.9999)]) - EYE


def test_an_undamaged_split_is_linear_elasticity():
    expected = tb.gallery.isotropic(1.5, 1.0)
    close(elasticity.tangent(lambda F: split_elasticity(F - EYE), EYE + SMALL_STRAINS), expected)
    close(elasticity.tangent(split_elasticity, SMALL_STRAINS), expected)


@pytest.mark.parametrize("damage", [0.5, 1e-4])
@pytest.mark.parametrize("state", [1, 2, 4])
def test_a_damaged_split_has_two_sides_where_one_strain_is_zero(state, damage):
    def energy(F):
        return split_elasticity(F - EYE, damage)

    F = EYE + SMALL_STRAINS[state]
    with pytest.warns(RuntimeWarning, match="softer side"):
        found = elasticity.tangent(energy, F)
    close(found, hessian(energy, F + 1e-12 * EYE), 1e-6)  # tension is the damaged side


@pytest.mark.parametrize("damage", [0.5, 1e-3])
@pytest.mark.parametrize("state", [0, 3])
def test_a_damaged_split_has_no_sides_where_several_strains_are_zero(state, damage):
    with pytest.raises(ValueError, match="not twice differentiable"):
        elasticity.tangent(lambda F: split_elasticity(F - EYE, damage), EYE + SMALL_STRAINS[state])


scripted = torch.jit.CompilationUnit("def ramp(t):\n    return t.relu()\ndef held(t):\n    return t.detach()\n")

#: name: (a term with a kink in simple shear, one with the tangent of its softer side)
WITH_SIDES = {
    "one-sided square": (lambda F: volume_change(F).relu() ** 2, nothing),
    "softening": (lambda F: -0.1 * volume_change(F).relu() ** 2, lambda F: -0.1 * volume_change(F) ** 2),
    # Autograd gives the mean of its sides.
    "signed square": (lambda F: volume_change(F) * volume_change(F).abs(), lambda F: -(volume_change(F) ** 2)),
    "a fibre in tension": (lambda F: (F[:, 2].square().sum() - 1).relu().square().exp(), nothing),
    "a stiff fibre": (lambda F: (500 * (F[:, 2].square().sum() - 1).relu().square()).expm1() / 100, nothing),
    "scripted": (lambda F: scripted.ramp(F[2, 0]) ** 2, nothing),
    "by a root": (lambda F: (F[2, 0] + F[2, 0].square().sqrt()) ** 2, nothing),
}
WITHOUT_SIDES = {
    "abs": lambda F: (F[2, 2] - 1).abs(),  # both sides have the same tangent
    "relu": lambda F: F[2, 0].relu(),
    "step": lambda F: (F[2, 2] > 1) * 0.01,
    "cone": lambda F: (F[2] - EYE[2]).norm(),
    "guarded cone": lambda F: torch.where(F[2, 0] == 0, 1.0, F[2, 0] ** 2 + F[2, 1] ** 2).sqrt() * (F[2, 0] != 0),
    "power 1.5": lambda F: (F[2, 2] - 1).abs() ** 1.5,
    "whole numbers": lambda F: F[2, 2].long() * F[0, 0] ** 2,
    "a tangent that turns": lambda F: F[2, 2].log() * (F[2, :2] ** 2).sum().sqrt(),
    # The stress is continuous at the state, but jumps on every surface that leads to it.
    "one quadrant": lambda F: (F[2, 2] - 1).relu() * (F[0, 0] - 1).relu(),
    "the greater square": lambda F: torch.maximum(F[2, 0] ** 2, F[2, 1] ** 2),
    "a square of either sign": lambda F: (F[2, 0] * F[2, 1]).abs(),
}
KINKS = WITHOUT_SIDES | {name: term for name, (term, _) in WITH_SIDES.items()}
NAMES_THE_STATE = r"batch index 1.*F = \[\[1, 0.5, 0\], \[0, 1, 0\], \[0, 0, 1\]\]"


@pytest.mark.sweep
@pytest.mark.parametrize("bulk", [0, 1e6])
@pytest.mark.parametrize("name", WITHOUT_SIDES)
def test_a_kink_without_sides_is_refused_by_name(name, bulk):
    def energy(F):
        return base(F) + bulk * volume_change(F) ** 2 + KINKS[name](F)

    generic = EYE + 0.1 * randn(3, 3)
    close(elasticity.tangent(energy, generic), hessian(energy, generic), 1e-9 * (1 + bulk))
    with pytest.raises(ValueError, match=NAMES_THE_STATE):
        elasticity.tangent(energy, torch.stack([generic, shear(0.5)]))


@pytest.mark.parametrize("bulk", [0, 1e6])
@pytest.mark.parametrize("name", WITH_SIDES)
def test_a_kink_with_sides_gives_the_softer_and_is_named(name, bulk):
    def with_term(term):
        return lambda F: base(F) + bulk * volume_change(F) ** 2 + term(F)

    energy, softer = map(with_term, WITH_SIDES[name])
    generic = EYE + 0.01 * randn(3, 3)
    with pytest.warns(RuntimeWarning, match=NAMES_THE_STATE):
        found = elasticity.tangent(energy, torch.stack([generic, shear(0.5), shear(0.5)]))
    expected = [hessian(energy, generic), hessian(softer, shear(0.5)), hessian(softer, shear(0.5))]
    close(found, torch.stack(expected), 1e-9 * (1 + bulk))


def artery(matrix, angles, stiffness=10.0):
    """Holzapfel, Gasser and Ogden's, with fibres in a plane."""
    fibres = torch.tensor([[math.cos(angle), math.sin(angle), 0] for angle in angles], dtype=torch.float64)

    def energy(F):
        extensions = ((fibres @ F.T).square().sum(-1) - 1).clamp(min=0)
        return matrix(F) + stiffness * torch.expm1(20 * extensions**2).sum() / 40

    return energy


def corotated(F, held=lambda R: R):
    U, _, Vh = linalg.svd(F)
    return (F - held(U @ Vh)).square().sum() + volume_change(F) ** 2


@pytest.mark.parametrize("angles", [(0.7, -0.7), (0.1, -0.1), (0, 0.8, -0.8, math.pi / 2)])
@pytest.mark.parametrize(
    ("matrix", "tol"),
    [(elasticity.neo_hookean(50.0, 1.0), 1e-8), (elasticity.ogden([1.0], [3.0], 50.0), 1e-7), (corotated, 1e-5)],
)
def test_families_of_fibres_are_all_slack_at_any_rigid_rotation(matrix, tol, angles):
    rotations = orthogonal(4, 3)
    F = torch.cat([EYE[None], rotations * rotations.det()[:, None, None]])
    with pytest.warns(RuntimeWarning, match="at 4 more states"):
        found = elasticity.tangent(artery(matrix, angles), F)
    close(found, elasticity.tangent(matrix, F), tol)


@pytest.mark.filterwarnings("ignore:The energy has a kink")
def test_a_one_sided_tangent_is_differentiable_and_may_be_plane():
    mu = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def energy(F):
        return elasticity.neo_hookean(1.0, mu)(F) + (F[:, 0].square().sum() - 1).relu() ** 2

    tb.m_eig(elasticity.tangent(energy, EYE[:2, :2])).value.backward()
    close(mu.grad, 1, 1e-8)


NORMS = {
    "sqrt": lambda E: E.square().sum().sqrt(),
    "pow": lambda E: (E * E).sum() ** 0.5,
    "rsqrt": lambda E: 1 / E.square().sum().rsqrt(),
    "log": lambda E: (E.square().sum().log() / 2).exp(),
    "norm": linalg.matrix_norm,
}


@pytest.mark.parametrize("name", NORMS)
def test_a_norm_at_a_rigid_rotation_however_it_is_written(name):
    def smooth(F):
        size = NORMS[name](green(F))
        return size.exp() - 1 - size

    def turning(F):
        E = green(F)
        return E.square().sum() + E.trace() * NORMS[name](E - E.trace() * EYE / 3) / 2

    rotations = orthogonal(8, 3)
    expected = torch.stack([hessian(lambda F: green(F).square().sum() / 2, Q) for Q in rotations])
    close(elasticity.tangent(smooth, rotations), expected, 1e-8)
    for Q in rotations[:3]:
        with pytest.raises(ValueError, match="not twice differentiable"):
            elasticity.tangent(turning, Q)


def without_grad(function):
    return torch.no_grad()(function)


DETACHED = {
    "rotation": lambda F: corotated(F, torch.detach),
    "history": lambda F: (-base(F).detach()).exp() * base(F),
    "no_grad": lambda F: base(F) * (2 + without_grad(volume_change)(F)),
    "one of two factors": lambda F: base(F) + (green(F) * green(F).detach()).sum(),
    "a whole term": lambda F: base(F) + green(F).square().sum().detach(),
    "beside a stiff bulk": lambda F: 1e5 * volume_change(F) ** 2 + (green(F) * green(F).detach()).sum(),
    "scripted": lambda F: base(F) + (F * scripted.held(F)).sum(),
}


@pytest.mark.parametrize("state", [EYE, stretch(1.3), EYE + 0.1 * randn(3, 3)])
@pytest.mark.parametrize("name", DETACHED)
def test_a_detached_factor_is_refused_by_its_cause(name, state):
    with pytest.raises(ValueError, match="Is a factor detached"):
        elasticity.tangent(DETACHED[name], state)


def test_a_detached_factor_is_refused_on_a_path_and_where_it_does_no_harm_is_not():
    with pytest.raises(ValueError, match=r"at load 1: .*Is a factor detached"):
        elasticity.ellipticity_limit(DETACHED["rotation"], stretch, 1, 0.5)

    def scaled(F):
        size = F.detach().abs().max()
        return base(F) + size**2 * (F / size).square().sum()

    F = EYE + 0.1 * randn(3, 3)
    close(elasticity.tangent(scaled, F), hessian(lambda F: base(F) + F.square().sum(), F))


@pytest.mark.parametrize("term", ["one-sided square", "abs"])
def test_beside_a_kink_the_tangent_is_that_of_its_side(term):
    def energy(F):
        return base(F) + KINKS[term](F)

    distances = [sign * 10.0**-power for power in range(3, 13) for sign in (1, -1)]
    F = torch.stack([shear(0.5) @ stretch(1, 1, 1 + distance) for distance in distances])
    close(elasticity.tangent(energy, F), torch.stack([hessian(energy, one) for one in F]))


SMOOTH = {
    "stiff": lambda F: (1e4 * (F[:, 0].square().sum() - 1)).tanh(),
    "regularised norm": lambda F: (green(F).square().sum() + 1e-16).sqrt(),
    "cancelling": lambda F: 1e7 * (base(F) + 1e-7 * F[0, 0] ** 4) - 1e7 * base(F) + F.square().sum(),
    "single precision": lambda F: base(F.float()),
    "flat": nothing,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_an_awkward_smooth_energy_keeps_autograds_tangent(name):
    def probed(F):
        return SMOOTH[name](F) + (F[0, 0] - 9).relu()

    F = EYE + randn(40, 3, 3) * torch.logspace(-6, -1, 40)[:, None, None]
    F[0] = EYE
    expected = torch.stack([hessian(SMOOTH[name], one) for one in F])
    scale = expected.abs().amax((1, 2, 3, 4), keepdim=True).clamp_min(1)
    close(elasticity.tangent(probed, F) / scale, expected / scale, 1e-6)


def test_gradients_pass_through_a_kink():
    F = ISOCHORIC.clone().requires_grad_()
    bulk = torch.tensor(2.0, requires_grad=True)
    gradients = []
    for square in (SQUARES["root"], torch.square):
        tangents = elasticity.tangent(lambda F, square=square: base(F) + bulk * square(volume_change(F)), F)
        gradients.append(torch.autograd.grad((tangents * randn(3, 3, 3, 3)).sum(), (F, bulk)))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["relu", "clamp", "root"])
def test_a_split_energy_loses_ellipticity_where_the_plain_one_does(name):
    def energy(F):
        return linalg.svdvals(F).log().square().sum() + SQUARES[name](torch.det(F) - 1) / 2

    assert elasticity.ellipticity_limit(energy, shear, 0, 4, 16).load == pytest.approx(2.136134, abs=1e-5)


@pytest.mark.slow
def test_a_path_may_start_on_any_kink_and_run_along_one_with_sides():
    svk = elasticity.st_venant_kirchhoff(1.5, 1.0)
    expected = elasticity.ellipticity_limit(svk, stretch, 1, 0.5).load
    for term in (
        lambda F: volume_change(F).relu() ** 2,
        lambda F: volume_change(F).relu(),
        KINKS["a fibre in tension"],
    ):
        close(elasticity.ellipticity_limit(lambda F, term=term: svk(F) + term(F), stretch, 1, 0.5, 8).load, expected)
    with pytest.raises(ValueError, match="at load 0: the energy is not twice differentiable"):
        elasticity.ellipticity_limit(lambda F: svk(F) + volume_change(F).abs(), shear, 0, 1, 8)


@pytest.mark.parametrize("sign", [1, -1])
def test_along_a_kink_ellipticity_is_lost_when_either_side_loses_it(sign):
    def energy(F):
        return F.square().sum() - F[0, 1] * (sign * F[2, 0]).relu() ** 2

    assert elasticity.ellipticity_limit(energy, shear, 0, 3, steps=8).load == pytest.approx(1, abs=1e-8)


def test_a_loss_at_the_onset_of_softening_is_found():
    def energy(F):
        return F.square().sum() - 2 * (F[0, 0] - 1.25).relu() ** 2

    assert elasticity.ellipticity_limit(energy, stretch, 1, 2, steps=3).load == pytest.approx(1.25, abs=1e-8)


def logarithmic(F):
    return F.square().sum() / 2 - torch.logdet(F) + volume_change(F) ** 2


def gent(F):
    """Polyconvex, and it ends at `|F|² = 9`."""
    return -3 * torch.log(1 - (F.square().sum() - 3) / 6) - torch.logdet(F) + 5 * volume_change(F) ** 2


def isochoric_stretches(F):
    return linalg.svdvals(F * torch.det(F) ** (-1 / 3)).square().sum() + volume_change(F) ** 2


@pytest.mark.parametrize(
    ("energy", "state"), [(logarithmic, stretch(-0.5)), (logarithmic, stretch(0)), (gent, stretch(3))]
)
def test_there_is_no_tangent_where_there_is_no_energy(energy, state):
    with pytest.raises(ValueError, match="not finite at batch index 1"):
        elasticity.tangent(energy, torch.stack([EYE, state]))


def test_a_decomposition_that_fails_is_a_plain_refusal():
    with pytest.raises(ValueError, match="det F > 0"):
        elasticity.tangent(isochoric_stretches, stretch(-0.5))


@pytest.mark.parametrize(
    ("energy", "stop", "end"),
    [(gent, 4, math.sqrt(7)), (gent, 300, math.sqrt(7)), (logarithmic, -1, 0), (isochoric_stretches, -0.01, 0)],
)
def test_the_end_of_an_energy_is_named_and_is_no_loss(energy, stop, end):
    with pytest.raises(ValueError, match="ends at load") as refusal:
        elasticity.ellipticity_limit(energy, stretch, 1, stop)
    assert float(str(refusal.value).split()[5].rstrip(",")) == pytest.approx(end, abs=1e-6)


@pytest.mark.parametrize("short_by", [0, 1e-15, 1e-12, 1e-9])
def test_a_range_that_stops_at_the_edge_of_an_energy_has_no_loss(short_by):
    try:
        assert elasticity.ellipticity_limit(gent, stretch, 1, math.sqrt(7) - short_by) is None
    except ValueError as refusal:
        assert "ends at load" in str(refusal) or "neither proved nor lost" in str(refusal)


@pytest.mark.parametrize(("stop", "steps"), [(0.0, 64), (-1.0, 64), (0.0, 3)])
def test_a_loss_before_the_end_of_an_energy_is_found(stop, steps):
    energy = elasticity.hencky(1.5, 1.0)
    expected = elasticity.ellipticity_limit(energy, stretch, 1.0, 0.05).load
    assert elasticity.ellipticity_limit(energy, stretch, 1.0, stop, steps).load == pytest.approx(expected, abs=1e-8)
