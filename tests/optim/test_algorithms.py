import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, unit
from torchbiq.geometry import Spheres
from torchbiq.manifolds import Sphere, SphereProduct, geoopt
from torchbiq.optim import PAM, EquationCG, RiemannianCG, RiemannianLBFGS, geoopt_adapters
from torchbiq.optim.unit_sphere import UnitSphere

SMOOTH = [
    (RiemannianLBFGS, {}),
    (RiemannianLBFGS, {"lr": 2.0, "blockwise": True}),
    (RiemannianCG, {}),
    (RiemannianCG, {"variant": "fletcher-reeves"}),
]


@pytest.mark.parametrize(("kind", "options"), SMOOTH)
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e9])
def test_rayleigh_quotients_on_stock_spheres_at_any_scale(kind, options, size):
    M = randn(12, 20, 20)
    M = size * (M + M.mT)
    x = geoopt.ManifoldParameter(unit(12, 20, seed=1), manifold=geoopt.Sphere())
    optimizer = kind([x], **options)
    for _ in range(25):
        optimizer.step(lambda: torch.einsum("bi,bij,bj->b", x, M, x))
    assert optimizer.converged.all()
    close(torch.einsum("bi,bij,bj->b", x, M, x) / size, torch.linalg.eigvalsh(M)[:, 0] / size)


@pytest.mark.parametrize(("kind", "options"), SMOOTH)
def test_a_scalar_loss_couples_many_spheres(kind, options):
    x = geoopt.ManifoldParameter(unit(6, 3), manifold=Sphere())
    optimizer = kind([x], max_iter=400, **options)
    optimizer.step(lambda: torch.pdist(x).reciprocal().sum())
    close(torch.pdist(x).reciprocal().sum(), 12 / 2**0.5 + 1.5, 1e-7)  # Thomson's octahedron


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])
def test_product_parameters_and_trials_that_are_nan(kind):
    manifold = SphereProduct(2, 3)
    z = geoopt.ManifoldParameter(torch.tensor([0.8, 0.6, 0.0, 0.6, 0.8], dtype=torch.float64), manifold=manifold)
    seen = []

    def closure():
        seen.append(z[1] - 0.05 * torch.log(z[1] - 0.5) - z[2])  # NaN beyond a wall next to the minimum
        return seen[-1]

    optimizer = kind([z], max_iter=300)
    optimizer.step(closure)
    assert any(loss.isnan() for loss in seen)
    assert optimizer.converged
    close(z[1:3], [0.55, 1], 1e-7)


def test_autocast_does_not_reach_the_geometry():
    z = geoopt.ManifoldParameter(torch.tensor([0.8, 0.6, 0.0, 0.6, 0.8]), manifold=SphereProduct(2, 3))
    with torch.autocast("cpu"):
        RiemannianLBFGS([z], max_iter=50).step(lambda: z.sum())
    close(z, [-(2**-0.5)] * 2 + [-(3**-0.5)] * 3, 1e-4)


def test_pam_takes_the_proximal_step_of_each_group():
    M, starts = randn(3, 4), (unit(3), unit(4))
    u, v = (geoopt.ManifoldParameter(start.clone(), manifold=Sphere()) for start in starts)
    PAM([{"params": [u], "proximal": 2.0}, {"params": [v], "proximal": 0.5}], max_iter=1).step(lambda: u @ M @ v)
    expected = torch.nn.functional.normalize(2 * starts[0] - M @ starts[1], dim=0)
    close(u, expected)
    close(v, torch.nn.functional.normalize(0.5 * starts[1] - expected @ M, dim=0))


def test_equation_cg_follows_the_paper_step_by_step():
    T = tb.gallery.zeng_zhou_4_1()

    def F(w):
        return torch.cat([T @ w[:3] @ w[:3] - w[3] * w[:3], (1 - w[:3] @ w[:3])[None] / 2])

    start = torch.cat([unit(3), torch.ones(1)])
    w, previous, trials = start, None, 0
    for _ in range(6):
        for t in (0.5**power for power in range(50)):
            trials, g = trials + 1, (F(w + t * F(w)) - F(w)) / t
            d = -g
            if previous is not None:
                d = -(1 + g @ previous[1] / previous[0]) * g + g @ g / previous[0] * previous[1]
            if (F(w + t * d).square().sum() - F(w).square().sum()) / 2 <= -1e-5 * t * t * (d @ d + F(w) @ F(w)):
                break
        w, previous = w + t * d, (g @ g, d)
    ours = start.clone()
    EquationCG([ours], max_iter=trials).step(lambda: F(ours))
    close(ours, w, 1e-10)


def two_loop(gradient, pairs):
    """Nocedal and Wright's Algorithm 7.4. The newest pair is last."""
    weights = []
    for move, change in reversed(pairs):
        weights.append(move @ gradient / (move @ change))
        gradient = gradient - weights[-1] * change
    move, change = pairs[-1]
    image = gradient * (move @ change) / (change @ change)
    for (move, change), weight in zip(pairs, reversed(weights), strict=True):
        image = image + (weight - change @ image / (move @ change)) * move
    return image


@pytest.mark.parametrize("size", [12, 10_000])  # on NumPy, and on torch
def test_the_ring_gives_the_two_loop_direction_through_rejections_and_wraps(size):
    weights = torch.logspace(0, 3, size, dtype=torch.float64)
    x = torch.nn.Parameter(randn(2, size))
    optimizer = RiemannianLBFGS([x], lr=2.5, max_iter=1, history_size=3, line_search="backtracking")
    visited = [[start] for start in randn(2, size)]
    for _ in range(25):
        optimizer.step(lambda: (weights * x * x).sum(1) / 2)
        for points, point, direction in zip(visited, x.data.clone(), optimizer.state[x]["direction"][0], strict=True):
            if not torch.equal(point, points[-1]):
                points.append(point)
                moves = torch.stack(points[-4:]).diff(dim=0)
                close(direction, -two_loop(weights * point, [(move, weights * move) for move in moves]))
    assert all(7 < len(points) < 25 for points in visited)


def test_bad_parameters_and_closures_are_explained():
    x = geoopt.ManifoldParameter(unit(4, 3), manifold=Sphere())
    with pytest.raises(ValueError, match="one result for each row"):
        RiemannianLBFGS([x]).step(lambda: x.sum(0))
    with pytest.raises(ValueError, match="backward"):
        RiemannianCG([x]).step(lambda: x.detach().sum())
    with pytest.raises(ValueError, match="armijo"):
        RiemannianLBFGS([x], armijo=2)


@pytest.mark.parametrize("retraction", ["cayley", "projection"])
def test_the_optimizers_sphere_moves_as_the_searches_does(retraction):
    x = unit(6)
    space = Spheres([6], x, retraction)
    u, v = (space.project(x, randn(6, seed=seed)) for seed in (1, 2))
    u = u * space.max_step / u.norm()
    y, alone = space.retract(x, u), UnitSphere(6, retraction)
    close(torch.from_numpy(alone.retract(x.numpy(), u.numpy())), y)
    carried = alone.transport(*(tensor.numpy() for tensor in (x, u, y, v)))
    close(torch.from_numpy(carried), Sphere(retraction).transp(x, y, v))


@pytest.mark.filterwarnings("ignore:.*jit")
def test_the_written_out_manifolds_move_as_geoopt_moves_them():
    stiefel, lorentz = geoopt.Stiefel(), geoopt.Lorentz(2.0).double()
    x = stiefel.projx(randn(5, 2))
    u, v = (stiefel.proju(x, randn(5, 2, seed=seed)) for seed in (1, 2))
    space, slowed = geoopt_adapters.space_of(stiefel, (5, 2), False), u - x @ x.T @ u / 2
    flat = [tensor.flatten() for tensor in (x, u, x, v)]
    close(space.retract(*flat[:2]), stiefel.retr(x, slowed).flatten())
    close(space.transport(*flat), stiefel.transp_follow_retr(x, slowed, v).flatten())
    close(space.apply_metric(*flat[:2]) @ flat[3], stiefel.inner(x, u, v))
    close((space.retract(flat[0], 1e-7 * flat[1]) - flat[0]) / 1e-7, flat[1], 1e-5)
    stiefel = geoopt.Stiefel(canonical=False)
    space, y = geoopt_adapters.space_of(stiefel, (5, 2), False), stiefel.retr(x, u)
    for given in (lambda tensor: tensor.flatten(), lambda tensor: tensor.flatten().numpy()):
        close(torch.as_tensor(space.retract(given(x), given(u))), y.flatten())
        close(torch.as_tensor(space.transport(*map(given, (x, u, y, v)))), stiefel.transp(x, y, v).flatten())
        close(torch.as_tensor(space.egrad2rgrad(given(x), given(y))), stiefel.egrad2rgrad(x, y).flatten())
    space, x = geoopt_adapters.space_of(lorentz, (4,), False), lorentz.projx(randn(4) / 2)
    u, v = (lorentz.proju(x, randn(4, seed=seed) / 3) for seed in (1, 2))
    y = space.retract(x, u)
    close(y, lorentz.retr(x, u))
    close(space.transport(x, u, y, v), lorentz.transp(x, y, v))
    close(space.egrad2rgrad(x, randn(4)), lorentz.egrad2rgrad(x, randn(4)))
