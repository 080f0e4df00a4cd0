"""`m_eig`: many starts on one tensor, many small tensors, and memory."""

import functools

import numpy as np
import pymanopt
import scipy.optimize
import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks import numba_scan
from experiments.benchmarks.harness import Row, footprint, race, speedup

GRADIENT_TOLERANCE = 1e-6  # where the peers stop; torchbiq goes on to its default of 1e-10 of scale
SCAN_DIRECTIONS = 1000
SCAN_BLOCK = 50  # tensors at once, so that their matrices stay in the cache
SCAN_SAMPLE = 2500  # the scan's time is linear in the tensors, and too long to take on them all
SCAN = "NumPy scan of 1,000 directions"


def scipy_lbfgs(B, x0, y0):
    m = x0.shape[1]

    def quotient(z):
        """`f(x, y) / |x|² |y|²` and its gradient, which needs no constraint."""
        x = z[:m]
        y = z[m:]
        xx = x @ x
        yy = y @ y
        W = (B @ np.outer(x, y).ravel()).reshape(m, -1) / (xx * yy)
        on_x = W @ y
        value = x @ on_x
        along_x = on_x - value * x / xx
        along_y = x @ W - value * y / yy
        return value, 2 * np.concatenate([along_x, along_y])

    options = {"gtol": GRADIENT_TOLERANCE, "ftol": 0}
    return min(
        scipy.optimize.minimize(quotient, z, jac=True, method="L-BFGS-B", options=options).fun
        for z in np.hstack([x0, y0])
    )


def pymanopt_cg(B, x0, y0):
    manifold = pymanopt.manifolds.Product([pymanopt.manifolds.Sphere(v.shape[1]) for v in (x0, y0)])

    @pymanopt.function.numpy(manifold)
    def cost(x, y):
        z = np.outer(x, y).ravel()
        return z @ B @ z

    @pymanopt.function.numpy(manifold)
    def gradient(x, y):
        W = 2 * (B @ np.outer(x, y).ravel()).reshape(len(x), -1)
        return W @ y, x @ W

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    solver = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=GRADIENT_TOLERANCE, verbosity=0)
    return min(solver.run(problem, initial_point=[x, y]).cost for x, y in zip(x0, y0, strict=True))


def numpy_scan(A):
    y = inputs.hemisphere(SCAN_DIRECTIONS)
    products = (y[:, :, None] * y[:, None]).reshape(-1, 9)
    matrices = A.transpose(0, 2, 4, 1, 3).reshape(-1, 9, 9)
    minima = []
    for start in range(0, len(A), SCAN_BLOCK):
        acoustic = products @ matrices[start : start + SCAN_BLOCK]
        eigenvalues = np.linalg.eigvalsh(acoustic.reshape(-1, SCAN_DIRECTIONS, 3, 3))
        minima.append(eigenvalues[..., 0].min(1))
    return np.concatenate(minima)


def many_starts():
    A = inputs.uniform_covariance(10, 30).to_dense()
    x = inputs.unit_vectors(256, 10)
    y = inputs.unit_vectors(256, 30, seed=1)
    arrays = (A.reshape(300, 300).numpy(), x.numpy(), y.numpy())
    tb.m_eig(A, starts=(x, y))  # the first call pays for imports
    ours, *peers = race(
        lambda: tb.m_eig(A, starts=(x, y)),
        lambda: scipy_lbfgs(*arrays),
        lambda: pymanopt_cg(*arrays),
        patience=8,
        rounds=5,
    )
    for name, peer, bar in zip(("SciPy L-BFGS-B", "Pymanopt CG"), peers, (75, 350), strict=True):
        right = ours.result.value <= peer.result + 1e-9
        yield speedup("256 starts, (10, 30) covariance", name, ours.seconds, peer.seconds, bar, right)


def against_the_scan(name, A, bar, **options):
    sample = A[:SCAN_SAMPLE].numpy()
    ours, peer = race(lambda: tb.m_eig(A, **options), lambda: numpy_scan(sample), rounds=5, patience=8)
    no_higher = ours.result.value[:SCAN_SAMPLE].numpy() <= peer.result + 1e-9
    right = no_higher.all() and ours.result.converged.all()
    theirs = peer.seconds * len(A) / SCAN_SAMPLE
    detail = f"the peer is timed on {SCAN_SAMPLE:,}"
    return speedup(f"100,000 tangents{name}", SCAN, ours.seconds, theirs, bar, right, detail)


def many_tensors():
    A = inputs.tangents(100_000)
    yield against_the_scan("", A, 400)
    numba_scan.minima(A[:2].numpy())  # compiles it
    ours, peer = race(lambda: tb.m_eig(A).value.numpy(), lambda: numba_scan.minima(A.numpy()), rounds=5)
    detail = f"the peer misses {(peer.result > ours.result + 1e-6).sum()}"
    right = (ours.result <= peer.result + 1e-7).all()
    yield speedup("100,000 tangents", "Numba scan and Newton", ours.seconds, peer.seconds, None, right, detail)


def one_tensor():
    A = inputs.tangents(1)
    ours, peer = race(lambda: tb.m_eig(A[0]), lambda: numpy_scan(A.numpy()), rounds=200)
    right = ours.result.value <= peer.result[0]
    yield speedup("one tangent, a whole call", SCAN, ours.seconds, peer.seconds, 1.5, right)


def two_threads():
    A = inputs.tangents(100_000)
    before = torch.get_num_threads()

    def on_threads(count):
        torch.set_num_threads(count)
        return tb.m_eig(A).value

    two, one = race(lambda: on_threads(2), lambda: on_threads(1), rounds=7)
    torch.set_num_threads(before)
    right = torch.equal(two.result, one.result)
    yield speedup("100,000 tangents on two threads", "one thread", two.seconds, one.seconds, 1.6, right)


def torch_path():
    A = inputs.tangents(100_000)
    yield against_the_scan(", torch backend", A, None, backend="torch")
    tb.m_eig(A, backend="torch", compile=True)  # compiles it
    yield against_the_scan(", torch backend, compiled", A, None, backend="torch", compile=True)


def smallest(A):
    return bool(tb.m_eig(A).converged.all())


def memory():
    tenth = footprint(functools.partial(inputs.tangents, 100_000), smallest)
    whole = footprint(functools.partial(inputs.tangents, 1_000_000), smallest)
    met = whole.seconds < 12 * tenth.seconds and whole.result
    detail = f"100,000 take {tenth.seconds:.2g} s; each is the first call of a process, with its imports"
    yield Row("1,000,000 tangents, time", "", f"{whole.seconds:.2g} s", "linear", met, detail)
    yield Row("1,000,000 tangents, extra memory", "", f"{whole.megabytes:.0f} MB", "948 MB", whole.megabytes < 948)


def kernel_rate():
    kernel = tb.as_form(inputs.normal(1, 30, 30, 30, 30)).kernel().to(torch.float32)
    point = inputs.normal(1, 256, 60).float()
    square = inputs.normal(1024, 1024).float()
    ours, product = race(lambda: kernel.gradient(point), lambda: square @ square, rounds=20)
    flops = 4 * kernel.matrix.numel() * point.shape[1]  # two products with the packed matrix for each start
    rate = flops / ours.seconds / 1e9
    peak = 2 * len(square) ** 3 / product.seconds / 1e9
    detail = f"{rate:.0f} of {peak:.0f} GFLOP/s, counting the packed products alone"
    yield Row(
        "torch's dense gradient, (30, 30), 256 starts", "float32 matrix product", f"{rate / peak:.0%}", detail=detail
    )


def run():
    for benchmark in (many_starts, many_tensors, one_tensor, two_threads, torch_path, memory, kernel_rate):
        yield from benchmark()
