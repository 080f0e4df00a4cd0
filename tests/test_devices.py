"""Device-generic code, checked without a GPU, and the same calls on CUDA where there is one."""

import inspect
import re
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.devices import as_if_off_the_cpu
from experiments.emulated_gpu.pretend_device import DeviceError, pretend_device
from tests import device_calls
from tests.device_calls import CALLS, LARGE
from tests.device_guard import DeviceCounter, device_guard
from tests.support import close, public_names, randn
from torchbiq import _linalg, _memory
from torchbiq.bounds.bracket import safe_lowest
from torchbiq.eigen.backends import placement


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_made_on_the_default_device(name, without_kernels):
    if name in ("tangent", "energies", "limit") and torch.__version__ < "2.13":
        pytest.skip("jacrev itself counts on the default device in torch 2.10")
    with device_guard():
        result = CALLS[name](lambda tensor: tensor)
    assert result.is_cpu


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_pretend_device_agrees_with_the_cpu(name, deterministic, request, monkeypatch):
    places = []
    place = placement.place
    monkeypatch.setattr(placement, "place", lambda *given, **more: places.append(place(*given, **more)) or places[-1])

    def check():
        with pretend_device() as device:
            result = CALLS[name](lambda tensor: tensor.to(device))
            assert result.device == device
            close(result.cpu(), expected, 1e-4)

    expected = CALLS[name](lambda tensor: tensor)
    places.clear()
    check()
    if placement.HOST in places:
        request.getfixturevalue("free_launches")
        check()


def test_those_calls_use_every_public_function_that_takes_a_tensor():
    words = set(re.findall(r"\w+", inspect.getsource(device_calls)))
    functions = [item for item in public_names().values() if inspect.isfunction(item)]
    on_tensors = [item for item in functions if item.__module__ not in ("torchbiq.gallery", "torchbiq.distributed")]
    assert {item.__name__ for item in on_tensors} - words == {"read", "symmetric_tensor"}


def test_the_pretend_device_refuses_what_cuda_would():
    with pretend_device() as device:
        there = torch.ones(3, device=device)
        assert (there * torch.tensor(2.0)).tolist() == [2, 2, 2]
        for mistake in (
            lambda: there + torch.ones(3),
            lambda: torch.ones(3)[there > 0],
            lambda: torch.randn(3, device=device, generator=torch.Generator()),
            there.numpy,
        ):
            with pytest.raises(DeviceError):
                mistake()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.median(0),
        lambda x: x.cumsum(0),
        lambda x: x.histc(),
        lambda x: x.long().bincount(x),
        lambda x: x.scatter_reduce(0, x.long(), x, "prod"),
        lambda x: torch.nn.functional.pad(x.requires_grad_()[None], (1, 1), "reflect").sum().backward(),
    ],
)
def test_and_what_it_would_in_deterministic_mode(call, request):
    with pretend_device() as device:
        call(torch.ones(3, device=device))
        request.getfixturevalue("deterministic")
        with pytest.raises(DeviceError, match="no deterministic"):
            call(torch.ones(3, device=device))


class Eigenproblems(TorchDispatchMode):
    """Notes the name and the number of rows of each that is solved off the CPU, and the largest batch."""

    def __init__(self):
        super().__init__()
        self.seen = set()
        self.most = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "eig" in func.__name__ and not args[0].is_cpu:
            self.seen.add((func.overloadpacket.__name__, args[0].shape[-1]))
            self.most = max(self.most, args[0].shape[:-2].numel())
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["skew waves", "plane localization", "localization"])
def test_no_unsymmetric_eigenproblem_goes_to_the_device(name, free_launches):
    with pretend_device() as device, Eigenproblems() as problems:
        CALLS[name](lambda tensor: tensor.to(device))
    assert all("eigh" in function for function, _ in problems.seen)


@pytest.mark.parametrize(("loops", "on_device"), [(True, {32, 200}), (False, {32, 33, 200})])
def test_batches_that_cuda_would_loop_over_are_solved_on_the_host(monkeypatch, loops, on_device):
    monkeypatch.setattr(_linalg, "LOOPS_OVER_LARGE_MATRICES", loops)
    with pretend_device() as device, Eigenproblems() as problems:
        for rows in (32, 33, 200):
            matrices = randn(2, rows, rows).to(device)
            values, vectors = _linalg.eigh(matrices + matrices.mT)
            close(((vectors * values[:, None]) @ vectors.mT).cpu(), (matrices + matrices.mT).cpu())
            close(_linalg.eigvalsh(matrices + matrices.mT).cpu(), values.cpu())
    assert {rows for _, rows in problems.seen} == on_device


@pytest.mark.parametrize("solve", [_linalg.eigvalsh, lambda matrices: _linalg.eigh(matrices)[0]])
def test_the_workspace_of_a_batch_of_eigenproblems_fits_in_a_chunk(monkeypatch, solve):
    monkeypatch.setattr(_memory, "MEMORY_LIMIT", 100 * _linalg.WORKSPACE_BYTES)
    matrices = randn(3, 90, 4, 4)
    with pretend_device() as device, Eigenproblems() as problems:
        close(solve(matrices.to(device)).cpu(), torch.linalg.eigvalsh(matrices))
    assert problems.most == 100


@pytest.mark.parametrize("rows", [2, 3])
@pytest.mark.parametrize("unit", [0, 1e-250, 1, 1e300])
def test_the_closed_forms_are_as_accurate_as_a_proof_needs(rows, unit):
    sizes = torch.tensor([-1, 0, 1e-17, 1e-9, 1e-4, 1 - 1e-8, 1 - 1e-15, 1], dtype=torch.float64)
    spectra = torch.cartesian_prod(*[sizes] * rows).repeat(4, 1)
    axes = torch.linalg.qr(randn(len(spectra), rows, rows)).Q
    axes[: len(sizes) ** rows] = torch.eye(rows)
    matrices = axes * spectra[:, None] @ axes.mT
    with pretend_device() as device, Eigenproblems() as problems:
        values, vectors = (part.cpu() for part in _linalg.eigh((unit * matrices).to(device)))
    assert not problems.seen
    close(vectors.mT @ vectors, torch.eye(rows), 1e-14)
    if unit == 0:
        assert not values.any()
        return
    close(vectors * (values / unit)[:, None] @ vectors.mT, matrices, 1e-14)
    expected = torch.linalg.eigvalsh(matrices)
    allowed = expected[:, 0] - safe_lowest(expected, torch.zeros(()))
    assert ((values / unit - expected).abs().amax(1) <= allowed / 4).all()


@pytest.mark.parametrize(("free", "cached", "budget"), [(16, 0, 2), (1, 0, 0.5), (1, 2, 1.5)])
def test_a_chunk_fits_in_what_is_free_of_16_gib(monkeypatch, free, cached, budget):
    gib = _memory.GIB
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free * gib, 16 * gib))
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 5 * gib)
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: (5 + cached) * gib)
    assert _memory.chunk_bytes(SimpleNamespace(is_cpu=False, is_cuda=True, device="cuda")) == budget * gib


def test_off_the_cpu_the_backward_pass_does_not_grow_with_the_batch():
    counts = []
    for copies in (1, 400):
        A = randn(5, 8, 8, 8, 8).repeat(copies, 1, 1, 1, 1).requires_grad_()
        x = tb.m_eig(A, starts=1).x
        with as_if_off_the_cpu() as counter:
            x.sum().backward()
        counts.append(counter.launches)
    assert counts[1] <= 1.2 * counts[0]


def test_the_kernels_make_nothing_on_the_default_device():
    with device_guard():
        assert all(CALLS[name](lambda tensor: tensor).is_cpu for name in ("auto", "stiff", "badly scaled"))


def test_off_the_cpu_launches_and_waits_do_not_grow_with_the_batch():
    counts = []
    for copies in (1, 100):
        A = inputs.tangents(200).repeat(copies, 1, 1, 1, 1)
        with as_if_off_the_cpu() as counter:
            tb.m_eig(A, backend="torch")
        counts.append((counter.launches, counter.waits))
    assert counts[1][0] <= 1.02 * counts[0][0]
    assert counts[1][1] <= counts[0][1]


def test_the_guard_catches_a_missing_device():
    with pytest.raises(AssertionError), device_guard():
        torch.eye(3)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "cg", "pam", "pam-multilinear"])
def test_the_host_waits_only_every_few_iterations(method, monkeypatch):
    tolist, waits = torch.Tensor.tolist, []
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: (waits.append(1), tolist(tensor))[1])
    with DeviceCounter() as counter:
        pair = tb.m_eig(LARGE, method=method, starts=8, tol=0, max_iter=60, trace=True)
    iterations = pair.trace.value.shape[-1]
    assert iterations > 40
    assert counter.waits + len(waits) <= iterations / 3 + 4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@pytest.mark.parametrize("name", CALLS)
def test_cuda_agrees_with_the_cpu(name, each_placement):
    result = CALLS[name](torch.Tensor.cuda)
    assert result.is_cuda
    close(result.cpu(), CALLS[name](lambda tensor: tensor), 1e-4)


def test_solvers_do_not_take_the_callers_short_products(monkeypatch):
    backends, seen = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul), []

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "mm" in func.__name__:
                seen.append([backend.fp32_precision for backend in backends])
            return func(*args, **(kwargs or {}))

    w = torch.nn.Parameter(torch.ones(3))
    torch.set_float32_matmul_precision("medium")
    try:
        with Products():
            tb.certify(randn(4, 4, 4, 4).float(), backend="torch")
        assert seen and all(setting == ["ieee", "ieee"] for setting in seen)
        seen.clear()
        tb.optim.RiemannianCG([w]).step(lambda: (seen.append(torch.get_float32_matmul_precision()), w @ w)[1])
        assert {*seen, torch.get_float32_matmul_precision()} == {"medium"}
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("own", ["none", "tf32"])
def test_a_call_leaves_a_precision_inherited_or_not_as_it_was(own):
    matmul = torch.backends.cuda.matmul
    matmul.fp32_precision = own
    w = torch.nn.Parameter(torch.ones(3))
    torch.backends.fp32_precision = "tf32"
    try:
        tb.m_eig(randn(4, 4, 4, 4))
        tb.optim.RiemannianCG([w]).step(lambda: w @ w)
        assert matmul.fp32_precision == torch.backends.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("ieee" if own == "none" else "tf32")
        assert torch.backends.cudnn.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"
        matmul.fp32_precision = "none"


def test_no_eigenproblem_has_more_matrices_than_a_gpu_takes(monkeypatch):
    class Batches(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert "eigh" not in func.__name__ or args[0].shape[:-2].numel() <= 5
            return func(*args, **(kwargs or {}))

    def everything():
        A = randn(12, 3, 4, 3, 4).requires_grad_()
        slope = torch.autograd.grad(tb.m_eig(A, backend="torch").x[:, 0].sum(), A)[0]
        return slope, tb.certify(A, backend="torch").lower, tb.bounds.grid(A, 4).lower

    expected = everything()
    monkeypatch.setattr("torchbiq._linalg.MOST_MATRICES", 5)
    with Batches():
        torch.testing.assert_close(everything(), expected)


def test_the_solvers_run_with_deterministic_algorithms(request):
    sparse = randn(4, 5, 4, 5).to_sparse()
    expected = tb.certify(sparse, backend="torch").upper
    request.getfixturevalue("deterministic")
    close(tb.certify(sparse, backend="torch").upper, expected)
