"""Calls that together use the whole public API. Each takes a function that moves a tensor, and returns a tensor."""

import tempfile
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch

import torchbiq as tb
from experiments import planted
from tests.support import padded_choi, randn
from torchbiq.applications import curvature, elasticity, graphs, quantum, statistics

SMALL = randn(3, 3, 3, 3, 3)
GENERAL = randn(2, 4, 2, 4, 2)
CHOI = tb.gallery.choi()
QUARTZ = tb.gallery.quartz()
SAMPLES = randn(3, 3, 4)
SYMMETRIC = tb.gallery.zeng_zhou_4_2()
WIDE = padded_choi(3, 6)
LARGE = randn(8, 7, 8, 7)
EYE = torch.eye(6, dtype=torch.float64)
STIFF = planted.incompressible(2, 1e6)[0]
BADLY_SCALED = planted.badly_scaled_samples(5, 5)
LARGEST = randn(10, 10, 10, 10)
BLOCKS = (randn(21, 21, 21, 21) * torch.eye(21)[:, None]).to_sparse()
WIDE_SAMPLES = randn(90, 60, 110) * 0.9 ** torch.arange(110)
TOKENS = randn(2, 150, 170)
MIXED_UNITS = randn(30, 3, 4) * torch.tensor([[1], [1e-8], [1e-8]], dtype=torch.float64)


def exact_answers(to):
    A = tb.from_polynomial("(x1 y2 - x2 y1)^2 + x2^2 y2^2 / 3").to(to(EYE).device)
    B = tb.from_map(lambda X: X.T, 2).to(A.device)
    with tempfile.TemporaryDirectory() as folder:
        tb.io.save_decision(tb.exact.is_sos(A), Path(folder, "proof.json"))
        assert tb.io.load_decision(Path(folder, "proof.json")).verify(A)
    assert not tb.exact.is_psd(-B)
    return tb.structure.few_squares(A).square().sum(0)


def in_parts(to):
    A = tb.OuterProductForm(*to(TOKENS[:, :5, :80])) - tb.covariance(to(WIDE_SAMPLES[:4, :1, :80].expand(-1, 80, -1)))
    cert = tb.certify(A, until="verdict")
    return cert.lower * tb.verify(A, cert)


def ratio(to):
    A = tb.covariance(to(BADLY_SCALED))
    B = A + tb.covariance(to(BADLY_SCALED), weights=2, shrinkage="auto")
    return tb.m_eig(A, B=B).value


CALLS = {
    "grid kernel": lambda to: tb.m_eig(to(SMALL)).value,
    **{m: lambda to, m=m: tb.m_eig(to(GENERAL), method=m, max_iter=20).value for m in ("auto", "lbfgs", "cg", "pam")},
    "stiff": lambda to: tb.certify(to(STIFF)).upper,
    "badly scaled": lambda to: tb.certify(tb.covariance(to(BADLY_SCALED))).upper,
    "sparse blocks": lambda to: tb.verify(to(BLOCKS), tb.certify(to(BLOCKS))),
    "factored": lambda to: tb.m_eig(tb.covariance(to(SAMPLES)), "largest").value,
    "sweeps, largest": lambda to: tb.m_eig(tb.covariance(to(WIDE_SAMPLES)), "largest").value,
    "sweeps, smallest": lambda to: tb.m_eig(tb.covariance(to(WIDE_SAMPLES[:, :24, :30]).float())).value,
    "sweeps, known minimum": lambda to: tb.m_eig(tb.covariance(to(WIDE_SAMPLES), shrinkage=0.1)).value,
    "sweeps, ratio": lambda to: (
        tb.m_eig(
            tb.covariance(to(WIDE_SAMPLES[:45, :24, :30])),
            "largest",
            B=tb.covariance(to(WIDE_SAMPLES[45:, :24, :30]), shrinkage=0.1),
        ).value
    ),
    "outer products": lambda to: tb.m_eig(tb.OuterProductForm(*to(TOKENS).float()), "largest").value,
    "outer products, proved": lambda to: tb.verify(
        A := tb.OuterProductForm(*to(TOKENS)), tb.certify(A, which="largest")
    ),
    "outer products, smallest": lambda to: tb.m_eig(tb.OuterProductForm(*to(TOKENS)), max_iter=4).value,
    "a sum in parts": in_parts,
    "exact answers": exact_answers,
    "a side of 1": lambda to: tb.m_eig(tb.covariance(to(WIDE_SAMPLES[:, :1])), "largest").value,
    "mixed units": lambda to: 1e16 * tb.m_eig(tb.covariance(to(MIXED_UNITS))).value,
    **{
        fit: lambda to, fit=fit: tb.kronecker(tb.covariance(to(MANY_SAMPLES)), fit=fit).left
        for fit in ("frobenius", "likelihood")
    },
    "components": lambda to: tb.verify(A := tb.covariance(to(WIDE_SAMPLES)), tb.certify(A, which="largest")),
    "window": lambda to: tb.nn.StreamingCovariance(3, 4, device=to(SAMPLES).device, window=2, shrinkage=0.1)(
        to(SAMPLES)
    ).to_dense(),
    "sparse": lambda to: tb.m_eig(to(GENERAL).to_sparse()).value,
    "backward": lambda to: torch.autograd.grad(tb.m_eig(A := to(GENERAL).clone().requires_grad_()).x.sum(), A)[0],
    "z_eig": lambda to: tb.z_eig(to(SYMMETRIC), method="sshopm", max_iter=20).value,
    "fr-cg": lambda to: tb.z_spectrum(to(SYMMETRIC), "fr-cg", max_iter=30).values[0],
    "homotopy": lambda to: torch.cat([tb.z_spectrum(to(SYMMETRIC)).values, tb.m_spectrum(to(GENERAL[0])).values]),
    "hierarchy": lambda to: tb.verify(to(CHOI), tb.certify(to(CHOI))),
    "cells": lambda to: tb.verify(to(WIDE), tb.certify(to(WIDE), tol=1e-3)),
    "factor": lambda to: tb.bounds.sos(to(LARGEST), max_iter=12).upper,
    "exact": lambda to: tb.verify(A := 0.3 * tb.as_form(to(CHOI)), tb.certify(A, tol=1e-3), exact=True),
    "arithmetic": lambda to: tb.certify(0.1 * (S := tb.as_form(to(GENERAL).to_sparse())) + S).upper,
    "ratio": ratio,
    "parties": lambda to: quantum.product_extreme(to(EYE), (2, 1, 3)).value,
    "admm": lambda to: tb.bounds.sos(to(LARGE), max_iter=10).upper,
    **{
        name: lambda to, name=name: getattr(tb.bounds, name)(to(GENERAL)).lower
        for name in ("gershgorin", "block_gershgorin", "unfolding", "convex_sdp", "ellipsoid")
    },
    "grid": lambda to: tb.bounds.grid(to(GENERAL), 4).lower,
    "classify": lambda to: tb.classify(-to(GENERAL).abs()).m,
    "elasticity": lambda to: elasticity.wave_speeds(tb.from_voigt(to(EYE), "mandel"), [1, 0, 0], 2.0),
    "localization": lambda to: elasticity.localization(tb.from_voigt(to(EYE)), backend="torch").value,
    "tangent": lambda to: elasticity.tangent(elasticity.hencky(1.0, 1.0), to(EYE)[:3, :3]),
    "quantum": lambda to: quantum.product_extreme(to(EYE), (2, 3)).value,
    "curvature": lambda to: curvature.sectional_range(curvature.constant_curvature(to(EYE)[:3, :3])).least,
}


MANY_SAMPLES = randn(30, 3, 4)
DOMINANT = tb.gallery.qi_cui_3_3()
IDENTITY = tb.identity(3, 3)
FIBRES = planted.fibres(3, 2, 1e3)
SQUARE_FREE = GENERAL * (1 - torch.eye(4)[:, None, :, None]) * (1 - torch.eye(2)[:, None])
EDGES = torch.tensor([[0, 0, 1, 1], [0, 1, 2, 0]])
DISTANCES = torch.tensor([[0.0, 3.0, 4.0], [3.0, 0.0, 5.0], [4.0, 5.0, 0.0]], dtype=torch.float64)
POSITIVE = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)


def on_a_sphere(vector):
    point = vector / vector.norm()
    if type(point) is torch.Tensor:
        return geoopt.ManifoldParameter(point, manifold=tb.manifolds.Sphere())
    point.manifold = tb.manifolds.Sphere()  # geoopt's class cannot be made of another subclass
    return point.requires_grad_()


def minimised(make_optimizer, to):
    form = tb.as_form(to(QUARTZ))
    start = to(SAMPLES[0, :2, :3])
    x, y = map(on_a_sphere, start)
    optimizer = make_optimizer([x, y], max_iter=100)
    optimizer.step(lambda: form(x, y))
    optimizer.load_state_dict(optimizer.state_dict())
    return form(x, y).detach()


def through_a_minimum(method, to):
    A = to(SAMPLES[..., :3]).clone().requires_grad_()
    start = to(torch.complex(SAMPLES[..., :2], SAMPLES[..., 2:]))
    result = tb.minimize(
        lambda X, A: ((X @ X.mH).real * A).sum((-2, -1)),
        start,
        tb.manifolds.Grassmann(),
        args=(A,),
        method=method,
        preconditioner=lambda X, vector, A: vector / 2,
        history=True,
    )
    ((result.x @ result.x.mH).real.sin().sum() + result.value.sum()).backward()
    return A.grad


def with_proximal_terms(to):
    target = to(SAMPLES[0, :3, :3])
    params = [on_a_sphere(target[0].abs()), (0 * target[1]).requires_grad_(), (0 * target[2]).requires_grad_()]
    terms = (tb.prox.Box(0, None), tb.prox.L1(0.5), tb.prox.TopK(2))
    optimizer = tb.optim.PAM([{"params": [x], "prox": prox} for x, prox in zip(params, terms, strict=True)])
    optimizer.step(lambda: (torch.stack(params) - target.abs() + 0.1).square().sum())
    return torch.stack(params).detach()


def checked_gradient(to):
    x = on_a_sphere(to(SAMPLES[0, 0]))
    return tb.optim.check_gradient(lambda: (x * x.detach() ** 2).sum(), [x]).measured


def on_a_product(to):
    manifold = tb.manifolds.SphereProduct(3, 2)
    point = manifold.projx(to(SAMPLES.flatten()[:5]))
    return manifold.retr(point, manifold.proju(point, to(SAMPLES.flatten()[-5:])))


def fixed_point(to):
    w = 0 * to(POSITIVE[:1])
    tb.optim.EquationCG([w], max_iter=200).step(lambda: w - w.cos())
    return w


def trained(module, to):
    samples = to(MANY_SAMPLES).clone().requires_grad_()
    losses = [module(tb.covariance(samples)) for _ in ("cold", "warm")]
    return torch.autograd.grad(losses[-1], samples)[0]


def normalised_layer(to):
    layer = torch.nn.Module()
    layer.register_buffer("weight", to(SAMPLES))
    return tb.nn.spectral_norm(layer).weight + layer.eval().weight


def streamed(to):
    stream = tb.nn.StreamingCovariance(3, 4, device=to(SAMPLES).device)
    stream(to(SAMPLES))
    return stream(to(2 * SAMPLES)).to_dense()


def saved(to):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.npz")
        tb.io.save_certificate(tb.certify(to(SMALL)), path)
        return tb.verify(to(SMALL), tb.io.load_certificate(path))


def drawn(to):
    A = to(GENERAL[0])
    tb.plot.directions(to(QUARTZ))
    tb.plot.convergence(tb.m_eig(A, method="lbfgs", starts=2, max_iter=5, trace=True))
    tb.plot.spectrum(tb.m_spectrum(A), tb.bounds.gershgorin(A))
    tb.plot.margins(to(POSITIVE), to(POSITIVE), to(DISTANCES) - 1)
    count = len(plt.get_fignums())
    plt.close("all")
    return to(POSITIVE) * (count > 0)


def tangents(to):
    energies = (
        elasticity.neo_hookean(1.0, 1.0),
        elasticity.mooney_rivlin(1.0, 0.5, 10.0),
        elasticity.ogden([1.0], [3.0], 10.0),
        elasticity.st_venant_kirchhoff(1.0, 1.0),
    )
    F = to(EYE[:3, :3] + 0.1 * SAMPLES[0, :, :3])
    return torch.stack([elasticity.tangent(energy, F) for energy in energies])


def limit(to):
    eye = to(EYE[:3, :3])

    def compressed(load):
        return eye * (1 - float(load))

    found = elasticity.ellipticity_limit(elasticity.st_venant_kirchhoff(1.5, 1.0), compressed, 0.0, 0.6, steps=8)
    return found.load * found.normal.norm()


def round_sphere(to):
    return curvature.constant_curvature(to(EYE)[:3, :3])


def rounded(to):
    centre = to(EYE[:3, :3]) / 3
    return tb.as_form(to(QUARTZ))(*tb.bounds.round_bilinear(to(QUARTZ), centre, centre)) < 1e3


CALLS |= {
    "verdicts": lambda to: tb.certify(to(SMALL + 2 * IDENTITY), until="verdict").verdict,
    "largest": lambda to: tb.certify(to(SMALL), which="largest").lower,
    "z_eig, auto": lambda to: tb.z_eig(to(SYMMETRIC)).value,
    "symmetrize": lambda to: tb.symmetrize(to(SMALL)),
    "to_voigt": lambda to: tb.to_voigt(to(QUARTZ)),
    "symmetrize_tensor": lambda to: tb.symmetrize_tensor(to(SMALL[0])),
    "L-BFGS": lambda to: minimised(tb.optim.RiemannianLBFGS, to),
    "CG": lambda to: minimised(tb.optim.RiemannianCG, to),
    "PAM": lambda to: minimised(tb.optim.PAM, to),
    "trust regions": lambda to: minimised(tb.optim.RiemannianTrustRegions, to),
    "minimize": lambda to: through_a_minimum("lbfgs", to),
    "minimize, trust regions": lambda to: through_a_minimum("trust-regions", to),
    "prox": with_proximal_terms,
    "check_gradient": checked_gradient,
    "SphereProduct": on_a_product,
    "EquationCG": fixed_point,
    "MEigenvalue": lambda to: trained(tb.nn.MEigenvalue(), to),
    "penalty": lambda to: trained(tb.nn.DefinitenessPenalty(margin=1.0), to),
    "stream": streamed,
    "overflow": lambda to: tb.m_eig(tb.covariance(to(1e5 * SAMPLES).half())).status,
    "spectral_norm": lambda to: tb.spectral_norm(to(SAMPLES)),
    "spectral_norm, proved": lambda to: tb.bounds.spectral_norm(to(SAMPLES)).upper,
    "spectral_norm, layer": normalised_layer,
    "saved": saved,
    "plots": drawn,
    "best_rank_one": lambda to: tb.bounds.best_rank_one(to(GENERAL)).x.abs(),
    "branch_and_bound": lambda to: tb.bounds.branch_and_bound(to(GENERAL)).upper,
    "square_free": lambda to: tb.bounds.square_free(to(SQUARE_FREE)).lower,
    "squared_terms": lambda to: tb.bounds.squared_terms(to(DOMINANT)).lower,
    "round_bilinear": rounded,
    "cauchy": lambda to: tb.structure.cauchy(to(POSITIVE), to(POSITIVE)),
    "cauchy_definiteness": lambda to: tb.structure.cauchy_definiteness(to(POSITIVE), to(POSITIVE)).positive_definite,
    "decompose": lambda to: tb.structure.decompose(to(IDENTITY) + 0.5).remainder,
    "diagonal_scaling": lambda to: tb.structure.diagonal_scaling(to(QUARTZ)).dominant,
    "acoustic": lambda to: elasticity.acoustic_tensor(to(QUARTZ), to(POSITIVE)),
    "skew waves": lambda to: elasticity.wave_speeds(to(QUARTZ + SMALL), to(POSITIVE), 2.0),
    "plane localization": lambda to: elasticity.localization(to((QUARTZ + SMALL)[:, :2, :2, :2, :2])).value,
    "fibres": lambda to: elasticity.localization(to(FIBRES)).value.log(),
    "moduli": lambda to: elasticity.moduli(to(QUARTZ)).young,
    "born": lambda to: elasticity.born_stability(to(QUARTZ))[0],
    "prestressed": lambda to: elasticity.prestressed(to(QUARTZ), to(DISTANCES)),
    "energies": tangents,
    "limit": limit,
    "block_positivity": lambda to: quantum.block_positivity(to(EYE), (2, 3)).verdict,
    "real_form": lambda to: quantum.real_form(to(EYE), (2, 3)),
    "complex_vector": lambda to: quantum.complex_vector(to(EYE[0])).abs(),
    "curvature spectrum": lambda to: curvature.m_eigenvalues(round_sphere(to)[:2, :2, :2, :2]).values[-1],
    "orthonormal_form": lambda to: curvature.orthonormal_form(round_sphere(to), to(EYE)[:3, :3])[0],
    "adjacency": lambda to: graphs.adjacency(to(EDGES), (3, 2)).to_dense(),
    "laplacian": lambda to: graphs.laplacian(to(EDGES), (3, 2)).to_dense(),
    "match": lambda to: graphs.match(graphs.matching_scores(to(DISTANCES), to(DISTANCES).flip(0, 1), 0.1)).columns,
    "directions": lambda to: statistics.separable_directions(to(MANY_SAMPLES)).greatest.value,
}
