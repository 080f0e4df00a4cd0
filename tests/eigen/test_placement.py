"""Small work on a device without a kernel for it goes to the CPU, and its results come back."""

import pytest
import torch

import torchbiq as tb
from experiments.benchmarks import gpu
from experiments.benchmarks.devices import DeviceOnly
from experiments.benchmarks.harness import race
from experiments.emulated_gpu.pretend_device import DEVICE, pretend_device
from tests.forms.outside import Product
from tests.support import close, randn
from torchbiq import native
from torchbiq.applications.elasticity import localization
from torchbiq.eigen.backends import placement
from torchbiq.eigen.options import SearchOptions

pytestmark = pytest.mark.skipif(bool(native.unavailable()), reason=native.unavailable())

FEW_LAUNCHES = 200


@pytest.fixture(autouse=True)
def device():
    with pretend_device():
        yield


def launches(call):
    with DeviceOnly() as counter:
        call()
    return counter.launches


def batch_of(count, m, n):
    return tb.as_form(randn(m, n, m, n).to(DEVICE)[None]).select(torch.zeros(count, dtype=torch.long))


@pytest.mark.parametrize("job", gpu.SMALL_JOBS, ids=lambda job: job.name)
def test_small_work_takes_few_launches_and_has_the_cpus_answer(job):
    call = job.prepared(DEVICE)
    close(call(), job.prepared("cpu")(), 1e-6)
    assert launches(call) <= FEW_LAUNCHES


def test_so_does_a_training_step_whose_answer_jumps():
    step = gpu.training()
    for seed in range(4):
        samples = randn(64, 10, 12, seed=seed).to(DEVICE)
        assert launches(lambda samples=samples: step(samples)) <= FEW_LAUNCHES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "A"),
    [
        (tb.m_eig, randn(9, 2, 9, 2)),
        (tb.certify, randn(4, 4, 4, 4)),
        (tb.z_eig, tb.gallery.zeng_zhou_4_2()),
        (localization, tb.gallery.quartz()),
    ],
)
def test_the_backend_overrides_the_model(call, A, request):
    on_device = A.to(DEVICE)
    assert launches(lambda: call(on_device)) <= FEW_LAUNCHES
    assert launches(lambda: call(on_device, backend="torch")) > 2 * FEW_LAUNCHES
    request.getfixturevalue("free_launches")
    assert launches(lambda: call(on_device)) > 2 * FEW_LAUNCHES
    assert launches(lambda: call(on_device, backend="native")) <= FEW_LAUNCHES


def test_gradients_come_back_on_the_device():
    def gradient(A):
        pair = tb.m_eig(A.requires_grad_())
        return torch.autograd.grad(pair.value + pair.x[0], A)[0]

    found = gradient(randn(9, 2, 9, 2).to(DEVICE))
    assert found.device == DEVICE
    close(found.cpu(), gradient(randn(9, 2, 9, 2)))


def test_all_the_evidence_of_a_proof_comes_back():
    A = tb.gallery.choi().to(DEVICE)
    cert = tb.certify(A)
    assert {tensor.device for tensor in (cert.lower, cert.x, cert.proof.argument, cert.proof.grams[0])} == {DEVICE}
    assert tb.verify(A, cert, exact=True)


def test_large_work_stays():
    request = SearchOptions()
    assert placement.of_search(batch_of(500, 9, 9), request) == DEVICE
    assert placement.of_proof(batch_of(500, 4, 4), request) == DEVICE
    assert placement.of_search(batch_of(1, 40, 40), request) == DEVICE
    assert placement.of_search(tb.covariance(randn(100_000, 9, 9).to(DEVICE)), request) == DEVICE


def test_more_threads_take_more_work(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    assert placement.of_search(batch_of(500, 9, 9), SearchOptions()) == placement.HOST


def test_nothing_moves_to_a_cpu_without_kernels(without_kernels):
    assert placement.of_search(batch_of(1, 9, 9), SearchOptions()) == DEVICE


def test_a_form_from_outside_stays_since_it_may_hold_other_tensors():
    form = Product(randn(9, 9).to(DEVICE), randn(2, 2).to(DEVICE))
    assert placement.of_search(form, SearchOptions()) == placement.of_proof(form, SearchOptions()) == DEVICE


@pytest.mark.slow
def test_the_benchmark_for_a_real_gpu_runs(monkeypatch):
    monkeypatch.setattr(gpu, "JOBS", gpu.SMALL_JOBS[2:3])
    monkeypatch.setattr(gpu, "CROSSINGS", gpu.CROSSINGS[:1])
    monkeypatch.setattr(gpu, "_LARGEST_BATCH", 1)
    monkeypatch.setattr(gpu, "race", lambda *calls: race(*calls, rounds=1))
    assert [row.peer for row in gpu.rows(DEVICE)] == ["", "the CPU", "torch on the GPU", "the CPU"]
