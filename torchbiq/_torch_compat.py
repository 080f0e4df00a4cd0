"""torch.compile and torch.func, and every call to what torch keeps private."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree

P = ParamSpec("P")
R = TypeVar("R")

# One loop for a whole unrolled step, with fused multiply-adds.
_COMPILER_OPTIONS: dict[str, Any] = {"max_fusion_size": 512, "cpp.enable_floating_point_contract_flag": "fast"}
# What torch says of a singular, an indefinite and a non-finite matrix.
_SCRIPTED_LINALG_FAILURE = re.compile(r"linalg\.\w+: .*(singular|positive-definite|failed to converge)")
pytree = _pytree
#: What `torch.distributions` calls on the mask of its valid arguments, before it raises.
DISTRIBUTION_CHECK = torch._is_all_true
LinAlgError: type[Exception] = torch.linalg.LinAlgError  # type: ignore[attr-defined]


def is_linalg_failure(error: Exception) -> bool:
    """Whether a decomposition failed on its numbers. TorchScript reports that as a plain RuntimeError."""
    if isinstance(error, LinAlgError):
        return True
    return isinstance(error, RuntimeError) and _SCRIPTED_LINALG_FAILURE.search(str(error)) is not None


def gradients_of(output: Tensor, inputs: tuple[Tensor, ...], weights: Tensor) -> tuple[Tensor | None, ...]:
    """`torch.autograd.grad` with `allow_unused`. Its checks of the arguments cost a tenth of a small iteration."""
    if torch.overrides.has_torch_function((output, *inputs)):
        return torch.autograd.grad(output, inputs, weights, allow_unused=True)
    retain_graph = create_graph = False
    allow_unused = True
    arguments = ((output,), (weights,), retain_graph, create_graph, inputs, allow_unused)
    return torch.autograd.graph._engine_run_backward(*arguments, accumulate_grad=False)


def is_once_differentiable(gradients: Iterable[Tensor]) -> bool:
    """Whether a function so marked went into these. `torch.autograd.grad` would silently leave out its part."""
    waiting = [gradient.grad_fn for gradient in gradients]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        if node.name() == "torch::autograd::Error":
            return True
        seen.add(node)
        waiting += [parent for parent, _ in node.next_functions]
    return False


def own_matmul_precision(backend: str) -> str:
    """The setting of "cuda" or "mkldnn" itself, or "none" if it inherits one. torch tells only what is in effect."""
    ancestors = []
    for name in ("generic", backend):
        ancestors.append((name, torch._C._get_fp32_precision_getter(name, "all")))
        torch._C._set_fp32_precision_setter(name, "all", "none")
    own: str = torch._C._get_fp32_precision_getter(backend, "matmul")
    for name, setting in ancestors:
        torch._C._set_fp32_precision_setter(name, "all", setting)
    return own


def derivative_depth() -> int:
    """How many of torch.func's derivatives are being taken, as far as that can be told."""
    if torch.compiler.is_compiling():
        return 0
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return sum(level.key().name in ("Grad", "Jvp") for level in levels)


def is_traced() -> bool:
    """Whether this runs under torch.func, forward-mode AD, torch.compile or torch.export."""
    return (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    )


def is_capturing() -> bool:
    """Whether this runs under torch.compile or torch.export, but under neither torch.func nor forward-mode AD."""
    return torch.compiler.is_compiling() and not is_transforming() and forward_ad._current_level < 0


def is_transforming() -> bool:
    """Whether this runs under one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def is_transformed(tensor: Tensor) -> bool:
    """Whether a tensor stands for a batch or a derivative of torch.func."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def stored_entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and the values of a sparse COO tensor as it stores them, with no repeated index summed."""
    return tensor._indices(), tensor._values()


def is_in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


def active_ddp_module() -> Any:
    """The DistributedDataParallel whose forward pass is running, or None."""
    return torch.nn.parallel.DistributedDataParallel._get_active_ddp_module()


def _has_tangent(tensor: Tensor) -> bool:
    return not tensor.is_sparse and forward_ad.unpack_dual(tensor).tangent is not None


def require_untraced(tensors: Iterable[Tensor], what: str) -> None:
    """Refuse tensors whose derivatives or batches of torch.func, or whose tangents, would be lost."""
    if is_traced() and any(is_transformed(tensor) or _has_tangent(tensor) for tensor in tensors):
        raise NotImplementedError(
            f"{what} does not work under torch.func or forward-mode AD. The searches do, on a dense tensor."
        )


class _Fused:
    """A function under torch.compile that goes back to eager, with one warning, if compiling fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.eager = function
        self.compiled: Callable[..., Any] | None = None
        self.failed = False

    def __call__(self, *args: Any) -> Any:
        if self.failed:
            return self.eager(*args)
        try:
            if self.compiled is None:
                self.compiled = torch.compile(self.eager, dynamic=True, options=_COMPILER_OPTIONS)
            return self.compiled(*args)
        except Exception as error:
            result = self.eager(*args)  # a fault that is not the compiler's surfaces here
            self.failed = True
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            warnings.warn(f"torch.compile failed ({cause}); running uncompiled.", RuntimeWarning, 2)
            return result


_fused = functools.cache(_Fused)


def maybe_compiled(function: Callable[P, R], enabled: bool) -> Callable[P, R]:
    """`function`, fused by torch.compile if `enabled`."""
    if enabled:
        return cast(Callable[P, R], _fused(function))
    return function
