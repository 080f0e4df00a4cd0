"""The CUDA kernels' launches and their guard. test_contract.py has their answers."""

import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch

import torchbiq as tb
from experiments import emulated_gpu, inputs
from experiments.benchmarks.devices import Counter
from experiments.emulated_gpu import DEVICE
from experiments.emulated_gpu import driver as codes
from experiments.emulated_gpu.pretend_device import DeviceError
from tests.device_calls import CALLS
from tests.native.gpus import GPUS
from tests.support import ROOT, close, randn
from torchbiq import native
from torchbiq.cli import main, selftest
from torchbiq.native import cuda
from torchbiq.native.cuda import compiler, guard, kernels, programs
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.native.known_answers import known_answers

ptx = pytest.mark.ptx
SMALL = randn(5, 2, 2, 2, 2)
JOBS = {
    "scan": lambda A, **options: tb.m_eig(A, **options).value,
    "starts": lambda A, **options: tb.m_eig(A, starts=16, **options).value,
    "proof": lambda A, **options: tb.certify(A, **options).lower,
    "proof of a form": lambda A, **options: tb.certify(0.3 * tb.as_form(A), **options).lower,
}


@pytest.fixture(params=GPUS)
def device(request):
    return request.getfixturevalue(f"{request.param}_device")


@pytest.fixture
def first_use(stand_in):
    """The driver of a device on which no kernel has been tried."""
    emulated_gpu.forget_kernels()
    yield stand_in
    stand_in.failures.clear()
    stand_in.capability = (8, 0)
    emulated_gpu.forget_kernels()


@pytest.fixture
def edit_header(monkeypatch):
    """Changes what NVRTC is given."""

    def edit(name, old, new):
        texts = programs.headers()
        assert old in texts[name]
        monkeypatch.setattr(compiler, "headers", lambda: texts | {name: texts[name].replace(old, new)})

    return edit


def assert_falls_back(cause, call=JOBS["scan"]):
    expected = call(SMALL, backend="torch")
    A = SMALL.to(DEVICE)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        close(call(A).cpu(), expected, 1e-5)
        close(call(A).cpu(), expected, 1e-5)
    assert len(caught) == 1
    with pytest.raises(ValueError, match=cause):
        call(A, backend="native")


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
def test_without_the_extra(first_use, monkeypatch):
    monkeypatch.setattr(cuda.importlib.util, "find_spec", lambda name: None)
    assert_falls_back(re.escape("extra [cuda]"))


@ptx
def test_without_nvrtcs_library(first_use, monkeypatch):
    compiler.nvrtc.cache_clear()
    monkeypatch.setattr(compiler, "library", lambda: "libnvrtc.so.99")
    assert_falls_back("NVRTC does not load")


@ptx
def test_a_device_that_nvrtc_does_not_know(first_use):
    first_use.capability = (99, 0)
    assert_falls_back("does not compile for sm_990")


@ptx
@pytest.mark.parametrize(
    ("function", "code", "cause"),
    [
        ("cuInit", codes.NOT_INITIALIZED, "cuInit gave CUDA_ERROR_NOT_INITIALIZED"),
        ("cuModuleLoadData", codes.INVALID_IMAGE, "cuModuleLoadData gave CUDA_ERROR_INVALID_IMAGE"),
        ("cuLaunchKernel", codes.OUT_OF_MEMORY, "cuLaunchKernel gave CUDA_ERROR_OUT_OF_MEMORY"),
    ],
)
def test_a_driver_that_fails(first_use, function, code, cause):
    first_use.failures[function] = code
    assert_falls_back(cause)
    assert first_use.contexts == []


@ptx
def test_a_source_that_does_not_compile(first_use, edit_header):
    edit_header("lanes.h", "namespace torchbiq {", "no C++ at all")
    assert_falls_back("did not compile search 2 × 2")


@ptx
def test_a_search_that_is_wrong(first_use, edit_header):
    edit_header("descent.h", "in_unit(value + problem.offset)", "in_unit(value)")
    assert_falls_back("disagrees with known answers in its values")


@ptx
def test_a_bound_that_is_wrong(first_use, edit_header):
    edit_header("prover.h", "out_.lower[row] = bracket.lower[lane]", "out_.lower[row] = bracket.upper[lane] * 2")
    assert_falls_back("in its lower bounds", JOBS["proof"])


@ptx
def test_a_polish_that_is_wrong(first_use, edit_header):
    edit_header("polish.h", "now_.point[i][lane];\n        refill", "-now_.gradient[i][lane];\n        refill")
    assert_falls_back("in its vectors", JOBS["starts"])


@ptx
@pytest.mark.parametrize("as_given", [lambda A: A, lambda A: tb.as_form(A) * 0.3], ids=["plain", "with slack"])
def test_a_false_bound_after_the_first_check_enters_no_certificate(first_use, monkeypatch, as_given):
    A = as_given((SMALL + 3 * tb.identity(2, 2)).to(DEVICE))
    honest = tb.certify(A)
    prove = kernels.prove

    def lying(*arguments):
        proofs = prove(*arguments)
        proofs.lower[3] = proofs.upper[3]
        return proofs

    monkeypatch.setattr(kernels, "prove", lying)
    with pytest.warns(RuntimeWarning, match="torch rejected a proof"):
        cert = tb.certify(A)
    assert tb.verify(A, cert, exact=True).all()
    close(cert.lower.cpu(), honest.lower.cpu(), 1e-5)
    with pytest.raises(ValueError, match="torch rejected a proof"):
        tb.certify(A, backend="native")


@ptx
def test_a_write_beyond_a_tensor_ends_all_work_on_the_device(first_use, edit_header):
    edit_header("runs.h", "value[run] = at;", "value[run + 1] = at;")
    A = SMALL.to(DEVICE)
    with pytest.raises(RuntimeError, match=r"ILLEGAL_ADDRESS.*start it again"):
        tb.m_eig(A)
    with pytest.raises(DeviceError, match="ends all work"):
        tb.m_eig(A, backend="torch")


@ptx
@pytest.mark.parametrize("call", JOBS.values(), ids=JOBS)
def test_a_sticky_error_after_the_first_check_is_raised(first_use, call):
    call(SMALL.to(DEVICE))
    first_use.failures["cuStreamSynchronize"] = codes.ILLEGAL_ADDRESS
    with pytest.raises(RuntimeError, match="no more work in this process"):
        call(SMALL.to(DEVICE))


@ptx
@pytest.mark.parametrize("call", JOBS.values(), ids=JOBS)
@pytest.mark.parametrize("is_checked", [False, True])
@pytest.mark.parametrize(("code", "retires"), [(codes.OUT_OF_MEMORY, False), (codes.INVALID_VALUE, True)])
def test_a_failed_launch_falls_back_and_only_lack_of_memory_is_forgiven(first_use, call, is_checked, code, retires):
    if is_checked:
        call(SMALL.to(DEVICE))
    first_use.failures["cuLaunchKernel"] = code
    assert_falls_back("cuLaunchKernel gave", call)
    first_use.failures.clear()
    first_use.launches.clear()
    call(SMALL.to(DEVICE))
    assert bool(first_use.launches) != retires


@ptx
@pytest.mark.parametrize("function", ["cuModuleLoadData", "cuLaunchKernel"])
def test_torchs_cache_is_freed_for_the_driver(first_use, monkeypatch, function):
    first_use.failures[function] = codes.OUT_OF_MEMORY
    monkeypatch.setattr(torch.cuda, "empty_cache", first_use.failures.clear)
    close(tb.m_eig(SMALL.to(DEVICE), backend="native").value.cpu(), tb.m_eig(SMALL).value)


@ptx
@pytest.mark.parametrize(
    ("limit", "allowed", "cause"), [("MEMORY_LIMIT", 2**23, "did not compile"), ("TIME_LIMIT", 0.01, "was stopped")]
)
def test_a_compiler_that_passes_a_limit_costs_only_its_own_kernel(first_use, monkeypatch, limit, allowed, cause):
    tb.certify(SMALL.to(DEVICE))
    change = {"unused.h": f"// not compiled before with this {limit}"}
    monkeypatch.setattr(compiler, "headers", lambda: programs.headers() | change)
    monkeypatch.setattr(compiler, limit, allowed)
    assert_falls_back(cause)
    assert guard.obstacle(Program(Task.PROVE, 2, 2), DEVICE, warns=False) == ""


@ptx
def test_a_driver_that_is_older_than_nvrtc(first_use, monkeypatch):
    from torchbiq.native.cuda import driver

    monkeypatch.setattr(driver, "version", lambda: (12, 8))
    monkeypatch.setattr(compiler, "nvrtc", lambda: compiler.Nvrtc((13, 0), ["sm_80"]))
    assert_falls_back("CUDA 12.8 cannot run what NVRTC 13.0 compiles; install nvidia-cuda-nvrtc-cu12")


@pytest.mark.parametrize(("version", "folder"), [("12.8", "cuda_nvrtc"), ("13.0", "cu13")])
def test_of_two_nvrtcs_the_one_of_torchs_cuda_is_taken(monkeypatch, tmp_path, version, folder):
    for name in ("cuda_nvrtc/lib/libnvrtc.so.12", "cu13/lib/libnvrtc.so.13"):  # as NVIDIA's wheels have them
        (tmp_path / "nvidia" / name).parent.mkdir(parents=True)
        (tmp_path / "nvidia" / name).touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch.version, "cuda", version)
    assert Path(compiler.library()).parent == tmp_path.resolve() / "nvidia" / folder / "lib"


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
