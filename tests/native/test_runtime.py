"""The choice of backend, and how the kernels behave among threads, signals and forks."""

import _thread
import signal
import threading

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import close, randn
from torchbiq import _progress, native
from torchbiq.cli import main
from torchbiq.native import kernels

needs_kernels = pytest.mark.skipif(bool(native.unavailable()), reason=native.unavailable())


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture
def calls(monkeypatch):
    """The name of each kernel that is called, and the thread that calls it."""
    module, seen = native.module(), []

    def watched(name, kernel):
        return lambda *arguments: (seen.append((name, threading.get_ident())), kernel(*arguments))

    for name in ("search_small", "prove_small", "screen", "polish"):
        monkeypatch.setattr(module, name, watched(name, getattr(module, name)))
    return seen


@needs_kernels
def test_the_kernels_are_the_default_and_torch_can_be_asked_for(calls):
    def work(**options):
        tb.certify(tb.gallery.quartz(), **options)
        tb.m_eig(tb.gallery.quartz(), **options)
        tb.z_eig(tb.gallery.zeng_zhou_4_2(), **options)

    work(backend="torch")
    assert calls == []
    work()
    assert {name for name, _ in calls} == {"search_small", "prove_small", "screen", "polish"}


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        (tb.gallery.choi(), {"method": "lbfgs"}, "method='lbfgs'"),
        (tb.gallery.choi(), {"trace": True}, "trace"),
        (tb.covariance(randn(2, 40, 40)), {"starts": 2, "max_iter": 2}, "40 × 40"),
    ],
)
def test_native_says_why_it_cannot_serve_and_auto_goes_on(A, options, cause):
    with pytest.raises(ValueError, match=cause):
        tb.m_eig(A, backend="native", **options)
    assert tb.m_eig(A, **options).value.isfinite()


def test_an_unknown_backend_is_refused():
    for call in (tb.m_eig, tb.z_eig, tb.certify):
        with pytest.raises(ValueError, match="backend must be one of"):
            call(tb.identity(2, 2), backend="numba")


def version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    return capsys.readouterr().out


def test_without_the_build_everything_runs_on_torch(without_kernels, capsys):
    close(tb.certify(tb.gallery.quartz()).lower, 29.4925594, 1e-4)
    assert "torch backend" in version(capsys)
    with pytest.raises(ValueError, match="not built"):
        tb.certify(tb.gallery.quartz(), backend="native")


@needs_kernels
def test_a_build_of_other_sources_is_not_used(monkeypatch):
    monkeypatch.setattr(native, "_fingerprint", lambda: "changed")
    assert "other sources" in native._build.__wrapped__().why_none


@needs_kernels
def test_forcing_an_instruction_set(monkeypatch, capsys):
    monkeypatch.setenv(native.FORCED_BY, "baseline")
    assert "native backend, baseline" in version(capsys)
    monkeypatch.setattr(native, "_build", lambda: native._Build(("baseline",)))
    for name, cause in (("avx512", "this machine lacks"), ("mmx", "no instruction set")):
        monkeypatch.setenv(native.FORCED_BY, name)
        with pytest.raises(ValueError, match=cause):
            tb.m_eig(tb.gallery.choi())


@needs_kernels
@pytest.mark.parametrize(("count", "n", "starts"), [(9000, 3, None), (120, 4, None), (1, 6, 2000)])
def test_the_result_does_not_depend_on_the_number_of_threads(threads, calls, count, n, starts):
    A, results = randn(count, n, n, n, n), []
    for number in (1, 2, 3):
        threads(number)
        calls.clear()
        results.append(vars(tb.m_eig(A, starts=starts)))
        screening_threads = {thread for name, thread in calls if name != "polish"}
        assert len(screening_threads) <= number
    for name in ("value", "x", "y", "residual", "iterations"):
        assert all(torch.equal(results[0][name], other[name]) for other in results)


def test_as_many_threads_work_at_once_as_torch_has(threads):
    threads(3)
    together = threading.Barrier(3, timeout=60)
    kernels.in_threads(lambda _: together.wait(), range(6))
    assert not together.broken


@needs_kernels
def test_the_gil_is_released():
    """This thread sees the output of one call half written."""
    entries, out = randn(50_000, 3, 3, 3, 3).numpy(), tuple(kernels.blank_outcome(50_000, 1, 6))
    out[3][:], seen = -1, []
    worker = threading.Thread(target=native.module().search_small, args=(entries, out, 1, 1e-10, 0, 40))
    worker.start()
    while worker.is_alive():
        seen.append(out[3][[0, -1], 0].tolist())
    assert any(first >= 0 > last for first, last in seen)


@pytest.fixture
def interruptible():
    """A job that a shell started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@needs_kernels
@pytest.mark.parametrize("number", [1, 2])
def test_an_interrupt_stops_a_long_batch(interruptible, threads, monkeypatch, number):
    module, done, before = native.module(), [], threading.active_count()
    kernel = module.search_small

    def interrupting(*arguments):
        done.append(kernel(*arguments))
        if len(done) == 2:
            _thread.interrupt_main()

    threads(number)
    monkeypatch.setattr(module, "search_small", interrupting)
    with pytest.raises(KeyboardInterrupt):
        tb.m_eig(tb.gallery.quartz().expand(200_000, 3, 3, 3, 3))
    assert len(done) < 20
    assert threading.active_count() == before


ENDLESS = {"tol": 0, "max_iter": 10**12}


@needs_kernels
@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("shape", [(8, 3, 3, 3, 3), (40, 8, 8, 8, 8)])
def test_an_interrupt_stops_runs_that_would_never_end(interruptible, threads, number, shape):
    threads(number)
    timer = threading.Timer(0.1, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        tb.m_eig(randn(*shape), **ENDLESS)
    timer.join()


@needs_kernels
def test_so_does_a_time_limit():
    A = randn(8, 5, 5, 5, 5)
    close(tb.m_eig(A, time_limit=0.2, **ENDLESS).value, tb.m_eig(A).value)


@needs_kernels
@pytest.mark.parametrize(("kernel", "shape"), [("prove_small", (6000, 3, 3, 3, 3)), ("polish", (3, 5, 5, 5, 5))])
def test_an_interrupt_in_a_kernel_keeps_the_brackets(interruptible, monkeypatch, kernel, shape):
    original = getattr(native.module(), kernel)

    def interrupting(*arguments):
        monkeypatch.setattr(native.module(), kernel, original)
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(_progress, "PROGRESS_DELAY", 0.0)
    monkeypatch.setattr(native.module(), kernel, interrupting)
    A = randn(*shape)
    cert = tb.certify(A)
    assert tb.verify(A, cert).all()
    assert set(cert.reason[~cert.closed].tolist()) == {tb.Reason.INTERRUPTED}
    assert cert.closed.sum() >= 2000 or kernel == "polish"


class Margins(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, seed):
        return tb.m_eig(randn(5000, 3, 3, 3, 3, seed=seed)).value


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="there is no fork")
def test_a_forked_worker_does_not_hang(threads):
    threads(2)
    expected = [Margins()[seed] for seed in range(2)]
    loader = torch.utils.data.DataLoader(Margins(), None, num_workers=2, multiprocessing_context="fork", timeout=120)
    close(torch.stack(list(loader)), torch.stack(expected), 1e-12)


@needs_kernels
def test_the_kernels_check_their_arrays():
    out = tuple(kernels.blank_outcome(2, 1, 6))
    for entries in (np.zeros((3, 3, 3, 3, 3)), np.zeros((2, 3, 3)), np.zeros((2, 4, 2, 4, 2)), np.zeros(2)):
        with pytest.raises(ValueError):
            native.module().search_small(entries, out, 1, 1e-10, 0, 40)
