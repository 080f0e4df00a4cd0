import math

import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, SphereProduct, geoopt

both = pytest.mark.parametrize("retraction", ["cayley", "projection"])


@both
def test_retraction_agrees_with_the_geodesic_to_second_order(retraction):
    sphere, x = Sphere(retraction), unit(5)
    u = sphere.proju(x, randn(5, seed=1))
    errors = [
        (sphere.retr(x, t * u) - (x * (t * u.norm()).cos() + u / u.norm() * (t * u.norm()).sin())).norm()
        for t in (1e-2, 1e-3)
    ]
    assert 2.9 < (errors[0] / errors[1]).log10() < 3.1


def test_cayley_is_the_papers_formula_and_its_transport_an_isometry():
    sphere, x, p, alpha = Sphere(), unit(4), randn(4, seed=1), 0.3
    along = alpha * x @ p
    expected = (((1 - along) ** 2 - alpha**2 * p @ p) * x + 2 * alpha * p) / (1 + alpha**2 * p @ p - along**2)
    y = sphere.retr(x, 2 * alpha * sphere.proju(x, p))
    close(y, expected, 1e-14)
    v = sphere.proju(x, randn(4, seed=2))
    close(sphere.transp(x, y, v) @ y, 0, 1e-14)
    close(sphere.transp(x, y, v).norm(), v.norm(), 1e-14)


def test_the_cases_that_geoopt_gets_wrong():
    x = unit(3).float()
    assert Sphere().dist(x, x) == 0
    close(Sphere().projx(torch.zeros(2, 3)).norm(dim=-1), 1)
    assert Sphere().check_point_on_manifold(torch.ones(1))


@both
@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_geoopts_own_optimizers_run_on_the_product(retraction, optimizer):
    manifold, A = SphereProduct(3, 3, retraction=retraction), tb.as_form(tb.gallery.isotropic())
    z = geoopt.ManifoldParameter(manifold.pack_point(unit(3), unit(3, seed=1)), manifold=manifold)
    steps = optimizer([z], lr=0.05)
    for _ in range(200):
        steps.zero_grad()
        A(*manifold.unpack_tensor(z)).backward()
        steps.step()
    close(A(*manifold.unpack_tensor(z)), 1, 1e-6)
    manifold.assert_check_point_on_manifold(z)


@pytest.mark.parametrize("retraction", ["cayley", "projection"])
def test_a_complex_sphere_is_the_real_one_of_twice_the_size(retraction):
    sphere, real = Sphere(retraction), lambda z: torch.view_as_real(z).flatten(-2)
    x, y = sphere.projx(randn(2, 5, 4, dtype=torch.complex128))
    u = sphere.proju(x, randn(5, 4, seed=1, dtype=torch.complex128))
    assert sphere.check_point_on_manifold(x) and sphere.check_vector_on_tangent(x, u)
    for name, given in (
        ("retr", (x, u)),
        ("expmap", (x, u)),
        ("transp", (x, y, u)),
        ("logmap", (x, y)),
        ("egrad2rgrad", (x, y)),
    ):
        close(real(getattr(sphere, name)(*given)), getattr(sphere, name)(*map(real, given)))
    close(sphere.retr(x, u).norm(dim=-1), 1)
    close(sphere.inner(x, u), u.norm(dim=-1) ** 2)


@pytest.mark.parametrize("length", [0.0, 1e-9, 0.0099, 0.011, 2.0])
def test_expmap_is_exact_and_smooth_for_short_tangents(length):
    x, direction = torch.eye(3, dtype=torch.float64)[:2]
    close(Sphere().expmap(x, length * direction), [math.cos(length), math.sin(length), 0], 1e-15)
    assert torch.autograd.gradgradcheck(lambda u: Sphere().expmap(x, u), (length * direction).requires_grad_())


frames = pytest.mark.parametrize("manifold", [tb.manifolds.Stiefel(), tb.manifolds.Grassmann()])
real_and_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@frames
@real_and_complex
def test_a_frames_geodesic_has_no_tangent_acceleration_and_the_retraction_follows_it(manifold, dtype):
    x = manifold.projx(randn(3, 5, 2, dtype=dtype))
    u = manifold.proju(x, randn(3, 5, 2, seed=1, dtype=dtype))
    assert manifold.check_vector_on_tangent(x, u)
    assert not manifold.check_vector_on_tangent(x, x)
    assert not manifold.check_point_on_manifold(2 * x)

    h = 1e-4
    before, middle, after = (manifold.expmap(x, t * u) for t in (1 - h, 1, 1 + h))
    assert manifold.check_point_on_manifold(middle, atol=1e-12)
    close(manifold.proju(middle, before - 2 * middle + after).abs() / h**2, 0, 1e-5)
    close(manifold.norm(middle, (after - before) / (2 * h)), manifold.norm(x, u), 1e-6)
    for moved in (manifold.retr(x, h * u), manifold.expmap(x, h * u)):
        close((moved - x - h * u).abs(), 0, 10 * h**2)


@frames
@real_and_complex
@pytest.mark.parametrize(
    ("name", "options"), [("RiemannianSGD", {"lr": 0.03, "momentum": 0.5}), ("RiemannianAdam", {"lr": 0.03})]
)
def test_geoopts_optimizers_find_an_eigenspace_on_our_frames(manifold, dtype, name, options):
    basis = torch.linalg.qr(randn(5, 5, dtype=dtype)).Q
    A = basis * torch.arange(5) @ basis.mH
    x = geoopt.ManifoldParameter(manifold.projx(randn(5, 2, seed=1, dtype=dtype)), manifold=manifold)
    optimizer = getattr(geoopt.optim, name)([x], stabilize=10, **options)
    for _ in range(300):
        optimizer.zero_grad()
        loss = (x.mH @ A @ x).trace().real
        loss.backward()
        optimizer.step()
    close(loss, 1, 1e-6)


@frames
def test_random_frames_and_wrong_shapes(manifold):
    assert manifold.check_point_on_manifold(manifold.random(3, 4, 2, dtype=torch.complex64))
    with pytest.raises(ValueError, match="n >= p"):
        geoopt.ManifoldParameter(torch.ones(2, 3), manifold=manifold)


def test_a_square_frame_stays_a_rotation():
    x = geoopt.ManifoldParameter(torch.eye(3, dtype=torch.float64).repeat(50, 1, 1), manifold=tb.manifolds.Stiefel())
    M = randn(50, 3, 3)
    tb.optim.RiemannianLBFGS([x], max_iter=200).step(lambda: -(M * x).sum((1, 2)))
    values = torch.linalg.svdvals(M)
    close(x.det(), 1)
    close((M * x).sum((1, 2)), values[:, 0] + values[:, 1] + M.det().sign() * values[:, 2])  # Kabsch's optimum
