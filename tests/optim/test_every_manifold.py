"""One contract for every manifold that geoopt exports: as one point, as a table under one loss, and as a batch."""

import copy
import inspect

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from tests.optim.support import on, solve
from tests.support import close, randn
from torchbiq.manifolds import Grassmann, Sphere, SphereProduct, Stiefel, geoopt
from torchbiq.optim import PAM, RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions, Status, array_ops
from torchbiq.optim.product_spaces import space_of

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])
any_order = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions])

ROWS = 3
PLANE = torch.linalg.qr(randn(4, 3)).Q
MANIFOLDS = {
    "Euclidean": (geoopt.Euclidean(ndim=1), (3,)),
    "Sphere": (geoopt.Sphere(), (4,)),
    "Sphere in a subspace": (geoopt.Sphere(intersection=PLANE), (4,)),
    "SphereExact": (geoopt.SphereExact(), (4,)),
    "our Sphere": (Sphere(), (4,)),
    "our SphereProduct": (SphereProduct(2, 3), (5,)),
    "complex Sphere": (Sphere(), (3,)),
    "our Stiefel": (Stiefel(), (4, 2)),
    "complex Stiefel": (Stiefel(), (3, 2)),
    "complex square Stiefel": (Stiefel(), (2, 2)),
    "Grassmann": (Grassmann(), (4, 2)),
    "complex Grassmann": (Grassmann(), (4, 2)),
    "CanonicalStiefel": (geoopt.CanonicalStiefel(), (4, 2)),
    "EuclideanStiefel": (geoopt.EuclideanStiefel(), (4, 2)),
    "EuclideanStiefelExact": (geoopt.EuclideanStiefelExact(), (4, 2)),
    "BirkhoffPolytope": (geoopt.BirkhoffPolytope(max_iter=1000, tol=1e-13, eps=0), (3, 3)),
    "SymmetricPositiveDefinite": (geoopt.SymmetricPositiveDefinite(), (3, 3)),
    "UpperHalf": (geoopt.UpperHalf(), (2, 2)),
    "BoundedDomain": (geoopt.BoundedDomain(), (2, 2)),
    "PoincareBall": (geoopt.PoincareBall(0.7), (3,)),
    "PoincareBallExact": (geoopt.PoincareBallExact(), (3,)),
    "Stereographic": (geoopt.Stereographic(-0.5), (3,)),
    "StereographicExact": (geoopt.StereographicExact(0.5), (3,)),
    "SphereProjection": (geoopt.SphereProjection(), (3,)),
    "SphereProjectionExact": (geoopt.SphereProjectionExact(), (3,)),
    "Lorentz": (geoopt.Lorentz(2.0), (4,)),
    "Scaled": (geoopt.Scaled(geoopt.PoincareBall(), 3.0), (3,)),
    "Scaled Stiefel": (geoopt.Scaled(geoopt.Stiefel(), 0.5), (4, 2)),
    "ProductManifold": (
        geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.PoincareBall(), (2, 2)), (geoopt.Euclidean(), 2)),
        (9,),
    ),
    "StereographicProductManifold": (
        geoopt.StereographicProductManifold((geoopt.PoincareBall(), 2), (geoopt.SphereProjection(), 3)),
        (5,),
    ),
}
every_manifold = pytest.mark.parametrize("name", MANIFOLDS)


def made(name, dtype):
    manifold, shape = MANIFOLDS[name]
    return copy.deepcopy(manifold).to(dtype), shape


def points(name, seed, dtype=torch.float64):
    """`ROWS` points well inside a manifold."""
    manifold, shape = made(name, dtype)
    noise = randn(ROWS, *shape, seed=seed).to(dtype) / 4
    if name == "BirkhoffPolytope":
        noise = noise.exp()
    elif name == "SymmetricPositiveDefinite":
        noise = noise + 2 * torch.eye(3)
    elif name.startswith("complex"):
        noise = torch.complex(noise, randn(ROWS, *shape, seed=seed + 10).to(dtype) / 4)
    elif name in ("UpperHalf", "BoundedDomain"):
        noise = torch.complex(noise, noise.roll(1, 0)) / 2
        if name == "UpperHalf":
            noise = noise + 1j * torch.eye(2)
    return manifold.projx(noise).contiguous()


class Fit:
    """The distance in coordinates to a target on the manifold."""

    def __init__(self, name, layout, row=0, dtype=torch.float64):
        self.manifold, self.shape = made(name, dtype)
        rows = row if layout == "point" else slice(None)
        self.x = on(self.manifold, points(name, 0, dtype)[rows])
        self.target = points(name, 1, dtype)[rows]
        self.batch = (ROWS,) if layout == "batch" else ()

    def total(self, entries):
        return entries.reshape(*self.batch, -1).sum(-1)

    def seen(self, x):
        """What a loss may depend on."""
        return x @ x.mH if isinstance(self.manifold, Grassmann) else x

    def error(self):
        return (self.seen(self.x) - self.seen(self.target)).abs()

    def distance(self, x, target):
        difference = self.seen(x) - self.seen(target)
        return self.total((difference.conj() * difference).real)

    def __call__(self):
        return self.distance(self.x, self.target)

    def euclidean_gradient(self):
        return torch.autograd.grad(self().sum(), self.x)[0]

    def inner(self, u, v):
        """geoopt's metric, a point at a time, so that none of its broadcasting is relied on."""
        triples = zip(*(tensor.detach().reshape(-1, *self.shape) for tensor in (self.x, u, v)), strict=True)
        return self.total(torch.stack([self.manifold.inner(*triple).real.sum() for triple in triples]))

    def gradient(self):
        """The Riemannian gradient that the optimizers use."""
        pair = torch.stack([self.x.detach(), self.euclidean_gradient()])
        if pair.is_complex():
            pair = torch.view_as_real(pair)
        point, euclidean = pair.reshape(2, 1, ROWS if self.batch else 1, -1)
        flat = space_of([self.x], len(self.batch), [point.shape[-1]]).egrad2rgrad(point, euclidean)
        return flat.contiguous().view(self.x.dtype).view(self.x.shape)


def test_the_table_has_all_that_geoopt_exports():
    classes = [item for item in vars(geoopt).values() if inspect.isclass(item)]
    exported = {item for item in classes if issubclass(item, geoopt.Manifold)}
    assert exported - {type(manifold) for manifold, _ in MANIFOLDS.values()} == {geoopt.Manifold, geoopt.Stiefel}


@every_manifold
@pytest.mark.parametrize("layout", ["point", "table", "batch"])
def test_the_gradient_and_its_length_are_those_of_geoopts_metric(name, layout):
    fit = Fit(name, layout)
    optimizer = RiemannianLBFGS([fit.x], max_iter=1)
    optimizer.step(fit)
    gradient = fit.gradient()
    close(optimizer.residual, fit.inner(gradient, gradient).sqrt())

    tangent = fit.manifold.proju(fit.x.detach(), randn(*fit.x.shape, seed=2, dtype=fit.x.dtype))
    slope = fit.total((fit.euclidean_gradient().conj() * tangent).real)
    close(fit.inner(gradient, tangent), slope)


@pytest.mark.sweep
@any_order
@every_manifold
def test_a_row_equals_its_lone_run(kind, name):
    batch = Fit(name, "batch")
    lone = Fit(name, "point", row=1)
    for fit in (batch, lone):
        kind([fit.x], max_iter=5).step(fit)
    close((batch.x[1] - lone.x).abs(), 0)


@pytest.mark.sweep
@any_order
@every_manifold
@pytest.mark.parametrize("layout", ["point", "table", "batch"])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
def test_the_end_is_the_minimum_and_on_the_manifold(kind, name, layout, dtype, tol):
    fit = Fit(name, layout, dtype=dtype)
    solve(kind, [fit.x], fit, steps=10)
    close(fit.error(), 0, tol)
    assert fit.manifold.check_point_on_manifold(fit.x, atol=tol / 100, rtol=0)


@pytest.mark.sweep
@any_order
@every_manifold
def test_a_row_with_no_finite_loss_spares_the_others(kind, name):
    fit = Fit(name, "batch")
    fit.target[1] = torch.nan
    optimizer = kind([fit.x], max_iter=200)
    optimizer.step(fit)
    assert optimizer.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert torch.equal(fit.x[1], points(name, 0)[1])


@pytest.mark.sweep
@every_manifold
@pytest.mark.parametrize("layout", ["point", "table", "batch"])
def test_pam_reaches_the_minimum(name, layout):
    fit = Fit(name, layout)
    solve(PAM, [fit.x], fit)
    close(fit.error(), 0, 1e-8)
    assert fit.manifold.check_point_on_manifold(fit.x, atol=1e-10, rtol=0)


@either
def test_numbers_of_the_wrong_kind_are_refused_by_name(kind):
    complex_frame = on(geoopt.Stiefel(), torch.eye(3, 2, dtype=torch.complex128))
    real_matrix = on(geoopt.UpperHalf(), torch.eye(2))
    for x, message in ((complex_frame, "Stiefel.*is real"), (real_matrix, "Upper Half Space is complex")):
        with pytest.raises(TypeError, match=message):
            kind([x]).step(lambda x=x: x.abs().sum())


@pytest.mark.slow
@either
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-3)])
@pytest.mark.parametrize("shape", [(4, 4), (5, 8, 8)])
def test_a_linear_cost_on_birkhoffs_polytope_ends_at_the_best_assignment(kind, shape, dtype, tol):
    cost = randn(*shape).to(dtype)
    x = on(geoopt.BirkhoffPolytope(), torch.full_like(cost, 1 / shape[-1]))
    kind([x], max_iter=200).step(lambda: (cost * x).sum((-2, -1)))
    best = [own[linear_sum_assignment(own)].sum() for own in cost.view(-1, *shape[-2:])]
    close((cost * x).sum((-2, -1)).view(-1), best, tol)
    close(torch.stack([x.sum(-1), x.sum(-2)]), 1, tol / 100)
    assert (x > 0).all()


@pytest.mark.slow
def test_lbfgs_takes_no_curvature_from_the_rounding_of_a_linear_cost():
    cost = torch.cat([randn(5, 8, 8, seed=seed) for seed in range(1, 7)])
    x = on(geoopt.BirkhoffPolytope(), torch.full_like(cost, 1 / 8))
    RiemannianLBFGS([x], max_iter=300).step(lambda: (cost * x).sum((-2, -1)))
    close((cost * x).sum((-2, -1)), [own[linear_sum_assignment(own)].sum() for own in cost], 1e-7)


@either
def test_a_start_on_the_boundary_of_birkhoffs_polytope_has_no_gradient(kind):
    start = torch.stack([torch.eye(4), torch.ones(4, 4)]).double()
    x = on(geoopt.BirkhoffPolytope(), start)
    optimizer = kind([x], max_iter=100)
    optimizer.step(lambda: (x - 0.2 - 0.2 * torch.eye(4)).square().sum((1, 2)))
    assert optimizer.status.tolist() == [Status.NON_FINITE, Status.CONVERGED]
    assert torch.equal(x[0], start[0])


@pytest.mark.slow
@either
@pytest.mark.parametrize("model", [geoopt.Lorentz, geoopt.PoincareBall])
@pytest.mark.parametrize("curvature", [0.3, 3.0])
def test_a_learned_curvature_is_found_and_the_points_stay_on_its_manifold(kind, model, curvature):
    def placed(manifold, vectors):
        if model is geoopt.Lorentz:
            vectors = torch.nn.functional.pad(vectors, (1, 0))
        return manifold.expmap0(vectors).detach()

    first, second = torch.triu_indices(6, 6, 1)
    planted = model(curvature).double()
    truth = placed(planted, randn(6, 2) / 2)
    distances = planted.dist(truth[first], truth[second]).detach()
    manifold = model(learnable=True).double()
    x = on(manifold, placed(manifold, randn(6, 2) / 3))
    optimizer = kind([x, *manifold.parameters()], max_iter=3000, tol=1e-7)
    optimizer.step(lambda: (manifold.dist(x[first], x[second]) - distances).square().sum())
    assert optimizer.converged
    close(manifold.k, planted.k, 1e-3)
    assert manifold.check_point_on_manifold(x, atol=1e-12, rtol=0)


@either
def test_a_decomposition_that_fails_under_torchscript_is_a_rejected_trial(kind):
    cholesky = torch.jit.CompilationUnit("def factor(M):\n    return torch.linalg.cholesky(M)\n").factor
    w = on(None, torch.tensor([[0.1]], dtype=torch.float64))
    solve(kind, [w], lambda: (100 * w - 2 * cholesky(w).log()).sum())
    close(w, 0.01)


def after_a_step(kind, fit):
    kind([fit.x], max_iter=8).step(fit)
    return fit.x


@pytest.mark.slow
@any_order
@every_manifold
def test_the_default_dtype_changes_nothing(kind, name):
    fits = [Fit(name, "batch", dtype=torch.float32) for _ in range(2)]
    expected = after_a_step(kind, fits[0])
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(after_a_step(kind, fits[1]), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@every_manifold
def test_inference_mode_changes_nothing(name):
    with torch.inference_mode():
        inferred = after_a_step(RiemannianLBFGS, Fit(name, "batch"))
    assert torch.equal(inferred, after_a_step(RiemannianLBFGS, Fit(name, "batch")))


@pytest.mark.sweep
@any_order
@every_manifold
def test_torch_takes_the_steps_that_numpy_does(kind, name, monkeypatch):
    on_numpy = after_a_step(kind, Fit(name, "batch"))
    monkeypatch.setattr(array_ops, "_MOST_NUMPY_COORDINATES", 0)
    close((after_a_step(kind, Fit(name, "batch")) - on_numpy).abs(), 0)


@pytest.mark.slow
@any_order
@every_manifold
def test_a_run_that_can_never_converge_ends(kind, name):
    fit = Fit(name, "batch", dtype=torch.float32)
    optimizer = kind([fit.x], max_iter=300, tol=0.0)
    optimizer.step(lambda: fit() + fit.total(fit.seen(fit.x).real.sin()) / 10)
    assert (optimizer.status != Status.RUNNING).all()
