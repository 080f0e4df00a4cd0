"""The CUDA kernels' compiling, first checks and launches. test_contract.py has their answers."""

import re
import subprocess
import sys
import threading

import pytest
import torch

import torchbiq as tb
from experiments import emulated_gpu, inputs
from experiments.benchmarks.devices import Counter
from experiments.emulated_gpu import DEVICE
from experiments.emulated_gpu import driver as codes
from tests.device_calls import CALLS
from tests.native.gpus import GPUS
from tests.support import ROOT, close, randn
from torchbiq import native
from torchbiq.cli import main, selftest
from torchbiq.native import cuda
from torchbiq.native.cuda import compiler, guard
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.native.known_answers import known_answers

ptx = pytest.mark.ptx
SMALL = randn(5, 2, 2, 2, 2)


@pytest.fixture(params=GPUS)
def device(request):
    return request.getfixturevalue(f"{request.param}_device")


def test_nvidias_packages_are_not_imported_for_cpu_tensors():
    program = "import sys, torchbiq as tb; tb.certify(tb.gallery.choi()); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert "torchbiq.native.cuda.guard" in modules
    assert not {"torchbiq.native.cuda.compiler", "torchbiq.native.cuda.driver"} & set(modules)


@pytest.mark.parametrize("name", CALLS)
def test_every_public_call_agrees_with_the_cpu(device, name, deterministic, free_launches):
    result = CALLS[name](lambda tensor: tensor.to(device))
    assert result.device == device
    close(result.cpu(), CALLS[name](lambda tensor: tensor), 1e-4)


def test_a_side_stream_of_a_real_device(cuda_device):
    A = inputs.tangents(50_000)
    with torch.cuda.stream(torch.cuda.Stream(cuda_device)):
        doubled = 2 * A.pin_memory().to(cuda_device, non_blocking=True)
        values = tb.m_eig(doubled, backend="native").value.cpu()
    close(values, 2 * tb.m_eig(A).value)


@ptx
def test_launches_go_to_torchs_stream_in_the_tensors_context_and_leave_none_current(stand_in):
    tb.m_eig(SMALL.to(DEVICE))
    assert {(launch.device, launch.stream) for launch in stand_in.launches} == {(DEVICE.index, emulated_gpu.STREAM)}
    assert stand_in.contexts == []


@ptx
def test_a_thread_that_has_no_context_can_launch(stand_in):
    found = []

    def work():
        with emulated_gpu.pretend_device():
            found.append(tb.m_eig(SMALL.to(DEVICE), backend="native").value.cpu())

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    close(found[0], tb.m_eig(SMALL).value)


@ptx
@pytest.mark.parametrize(
    ("call", "make", "most"),
    [
        (tb.m_eig, lambda: inputs.tangents(20_000), 100),
        (tb.certify, lambda: tb.from_voigt(inputs.materials(2500)), 400),
        (tb.m_eig, lambda: tb.gallery.gaussian(8, 8, (32,)), 1000),
    ],
)
def test_a_batch_takes_few_launches(stand_in, call, make, most):
    A = make().to(DEVICE)
    call(A[:1])
    stand_in.launches.clear()
    with Counter() as counter:
        call(A)
    assert stand_in.launches
    assert counter.launches + len(stand_in.launches) <= most


@ptx
def test_what_has_no_kernel_runs_elsewhere_without_a_warning(stand_in, each_placement):
    assert tb.m_eig(randn(9, 2, 9, 2).to(DEVICE)).converged
    assert tb.z_eig(tb.gallery.zeng_zhou_4_2().to(DEVICE)).converged
    with pytest.raises(ValueError, match="up to 8 × 8"):
        tb.m_eig(randn(70, 1, 70, 1).to(DEVICE), backend="native")
    assert stand_in.launches == []


@ptx
def test_a_small_search_stays_where_a_kernel_serves_it_but_a_small_proof_does_not(stand_in):
    A = randn(4, 4, 4, 4).to(DEVICE)
    tb.certify(A)
    assert stand_in.launches == []
    tb.m_eig(A)
    assert stand_in.launches


@pytest.mark.skipif(bool(native.unavailable()), reason=native.unavailable())
@pytest.mark.parametrize("m", range(1, cuda.MAX_SIDE + 1))
def test_sound_kernels_of_every_size_find_the_known_answers(monkeypatch, m):
    """A false alarm would retire a device. The CPU's kernels, from the same source, stand in for its own."""
    monkeypatch.setattr(guard, "kernels", native.kernels)
    for n in range(1, m + 1):
        assert guard._CHECKS[Task.FROM_STARTS](known_answers(m, n, torch.device("cpu"))) is None


@ptx
@pytest.mark.parametrize("task", Task)
@pytest.mark.parametrize(("m", "n"), [(2, 2), (3, 2), (3, 3)])
def test_the_small_kernels_pass_their_first_check(stand_in, task, m, n):
    assert guard.obstacle(Program(task, m, n), DEVICE, warns=False) == ""


@ptx
@pytest.mark.parametrize("task", Task)
def test_so_do_those_of_blackwell_which_has_a_newer_compiler(first_use, task):
    first_use.capability = (12, 0)
    assert guard.obstacle(Program(task, 3, 3), DEVICE, warns=False) == ""


@ptx
def test_a_kernel_is_checked_at_its_first_use_alone(first_use):
    counts = []
    for _ in range(2):
        first_use.launches.clear()
        tb.m_eig(SMALL.to(DEVICE))
        counts.append(len(first_use.launches))
    assert counts[0] > counts[1] > 0


@ptx
def test_the_environment_turns_the_kernels_off(stand_in, monkeypatch):
    monkeypatch.setenv(cuda.SWITCH, "0")
    close(tb.m_eig(SMALL.to(DEVICE)).value.cpu(), tb.m_eig(SMALL).value)
    with pytest.raises(ValueError, match="TORCHBIQ_CUDA=0"):
        tb.certify(SMALL.to(DEVICE), backend="native")
    assert stand_in.launches == []
    monkeypatch.setenv(cuda.SWITCH, "never")
    with pytest.raises(ValueError, match="Set it to 0"):
        tb.m_eig(SMALL.to(DEVICE))


def test_only_nvidias_devices_count(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", None)
    assert cuda.is_nvidia(torch.device("cuda", 1))
    assert not cuda.is_nvidia(torch.device("xpu"))
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert not cuda.is_nvidia(torch.device("cuda", 1))


@ptx
@pytest.mark.parametrize(("m", "n"), [(8, 7), (8, 8)])
def test_the_largest_kernels_compile_for_blackwell_in_a_gigabyte(stand_in, monkeypatch, m, n):
    monkeypatch.setattr(compiler, "MEMORY_LIMIT", 10**9)
    compiled = compiler.compile_program(Program(Task.FROM_STARTS, m, n), "sm_120")
    assert compiled.resources["screen"].spilled_bytes < 1000


@ptx
def test_the_cache_is_used_unless_it_is_damaged(stand_in, monkeypatch, tmp_path):
    compiled = []
    compile_program = compiler.compile_program
    monkeypatch.setattr(compiler, "compile_program", lambda *given: compiled.append(given) or compile_program(*given))
    monkeypatch.setenv(compiler.CACHE_FOLDER, str(tmp_path / "cache"))
    program = Program(Task.FROM_STARTS, 1, 1)
    binary = compiler.cached_binary(program, "sm_80")
    assert compiler.cached_binary(program, "sm_80") == binary
    assert len(compiled) == 1

    (stored,) = (tmp_path / "cache").iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert compiler.cached_binary(program, "sm_80") == binary
    assert compiler.cached_binary(program, "sm_90") != binary
    monkeypatch.setenv(compiler.CACHE_FOLDER, str(stored / "no folder can be here"))
    assert compiler.cached_binary(program, "sm_80") == binary
    assert len(compiled) == 4


@ptx
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_the_search_spills_no_register(stand_in, architecture):
    compiled = compiler.compile_program(Program(Task.SEARCH, 3, 3), architecture)
    assert compiled.resources["search"].spilled_bytes == 0
    assert 0 < compiled.resources["search"].registers <= 255


@ptx
def test_selftest_compiles_without_a_device(stand_in, capsys):
    assert main(["selftest", "--compile", "sm_80"]) == 0
    assert re.search(r"sm_80 +search 3 x 3 +\d+ +0 ", capsys.readouterr().out)
    assert main(["selftest", "--compile", "sm_80,sm_1"]) == 2
    assert "does not know 'sm_1'" in capsys.readouterr().err


@ptx
def test_selftest_reports_on_a_gpu(first_use, monkeypatch, capsys):
    monkeypatch.setattr(selftest, "gpus", lambda: {DEVICE: "Emulated"})
    monkeypatch.setattr(selftest, "_CHECKS", selftest._CHECKS[:1])
    assert main(["selftest"]) == 0
    report = capsys.readouterr().out
    assert "Emulated, sm_80, driver for CUDA 13.0" in report
    assert re.search(r"meta:1 +native +m_eig 3 x 3 .* agrees", report)

    emulated_gpu.forget_kernels()
    first_use.failures["cuLaunchKernel"] = codes.ILLEGAL_ADDRESS
    assert main(["selftest"]) == 1
    assert re.search(r"meta:1 +native .* FAILED.*ILLEGAL_ADDRESS", capsys.readouterr().out)
