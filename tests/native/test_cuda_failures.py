"""What follows when a CUDA kernel cannot be compiled, cannot be launched, or is wrong."""

import re
from pathlib import Path

import pytest
import torch

import torchbiq as tb
from experiments.emulated_gpu import DEVICE
from experiments.emulated_gpu import driver as codes
from experiments.emulated_gpu.pretend_device import DeviceError
from tests.support import close, randn
from torchbiq.native import cuda
from torchbiq.native.cuda import compiler, guard, kernels, programs
from torchbiq.native.cuda.programs import Program, Task

ptx = pytest.mark.ptx
SMALL = randn(5, 2, 2, 2, 2)
JOBS = {
    "scan": lambda A, **options: tb.m_eig(A, **options).value,
    "starts": lambda A, **options: tb.m_eig(A, starts=16, **options).value,
    "proof": lambda A, **options: tb.certify(A, **options).lower,
    "proof of a form": lambda A, **options: tb.certify(0.3 * tb.as_form(A), **options).lower,
}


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
