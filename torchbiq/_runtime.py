"""What a solver needs from its surroundings: isolation, randomness, a clock, a compiler, a progress bar."""

import contextlib
import functools
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from tqdm import tqdm

from torchbiq._checks import require_count, require_nonnegative

P = ParamSpec("P")
R = TypeVar("R")

# One loop for a whole unrolled step, with fused multiply-adds.
_COMPILER_OPTIONS: dict[str, Any] = {"max_fusion_size": 512, "cpp.enable_floating_point_contract_flag": "fast"}
LinAlgError: type[Exception] = torch.linalg.LinAlgError  # type: ignore[attr-defined]
_MATMULS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


class Precision:
    """The caller's settings that shorten float32 products: autocast, and TF32 or bfloat16 in `matmul`."""

    def __init__(self) -> None:
        self.autocast = {d: torch.get_autocast_dtype(d) for d in ("cpu", "cuda") if torch.is_autocast_enabled(d)}
        self.products = [backend.fp32_precision for backend in _MATMULS]
        self.is_short = not set(self.products) <= {"none", "ieee"}

    def _call(self, call: Callable[[], R], full: bool) -> R:
        if not (self.autocast or self.is_short):
            return call()
        with contextlib.ExitStack() as stack:
            for device, dtype in self.autocast.items():
                stack.enter_context(torch.autocast(device, dtype, enabled=not full))
            for backend, own in zip(_MATMULS, self.products, strict=True) if self.is_short else ():
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee" if full else own
            return call()

    def in_full(self, call: Callable[[], R]) -> R:
        """Call without them."""
        return self._call(call, full=True)

    def restored(self, call: Callable[[], R]) -> R:
        """From within `in_full`, call with them."""
        return self._call(call, full=False)


def isolated(function: Callable[P, R]) -> Callable[P, R]:
    """Shield a solver from its caller's `Precision`, and keep torch.compile from tracing its loop."""

    def in_full_precision(*args: P.args, **kwargs: P.kwargs) -> R:
        return Precision().in_full(lambda: function(*args, **kwargs))

    untraced: list[Callable[P, R]] = []

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Importing dynamo takes over a second, and nothing can be tracing before it is imported.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(in_full_precision)(*args, **kwargs)
        if "torch._dynamo" in sys.modules:
            if not untraced:
                untraced.append(torch.compiler.disable(in_full_precision))
            return untraced[0](*args, **kwargs)
        return in_full_precision(*args, **kwargs)

    return wrapper


def derivative_depth() -> int:
    """How many of torch.func's derivatives are being taken, as far as that can be told."""
    if torch.compiler.is_compiling():
        return 0
    return sum(level.key().name in ("Grad", "Jvp") for level in torch._C._functorch.get_interpreter_stack() or ())


def is_traced() -> bool:
    """Whether this runs under torch.func, forward-mode AD, torch.compile or torch.export."""
    return (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    )


def require_untraced(tensors: Iterable[Tensor], what: str) -> None:
    """Refuse tensors whose derivatives or batches of torch.func, or whose tangents, would be lost."""
    if is_traced() and any(
        torch._C._functorch.is_functorch_wrapped_tensor(t)
        or (not t.is_sparse and forward_ad.unpack_dual(t).tangent is not None)
        for t in tensors
    ):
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
    return cast(Callable[P, R], _fused(function)) if enabled else function


def generator(seed: int) -> torch.Generator:
    """A private CPU generator, so that a seed gives the same numbers for every device."""
    return torch.Generator("cpu").manual_seed(require_count(seed, "seed", least=-(2**63)) % 2**64)


def normal(shape: tuple[int, ...], source: torch.Generator, like: Tensor) -> Tensor:
    """Standard normal numbers with the dtype and device of `like`."""
    dtype = torch.complex128 if like.is_complex() else torch.float64
    return torch.randn(shape, generator=source, dtype=dtype, device="cpu").to(like)


def _ignore(text: str | None) -> None:
    """The listener of a call that shows no progress."""


class Watch:
    """What the deadlines of one call share: someone to tell of progress, and whether Ctrl-C has ended them all."""

    def __init__(self) -> None:
        self.listener: Callable[[str | None], object] = _ignore
        self.interrupted = False
        self.began = time.monotonic()

    @contextlib.contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """Let the first Ctrl-C end the deadlines, so that no result is left half written.

        In a call's first second it raises as usual: a loop of short calls must be easy to stop.
        """

        def handler(number: int, frame: object) -> None:
            if self.interrupted or time.monotonic() < self.began + PATIENCE:
                raise KeyboardInterrupt
            self.interrupted = True

        usual = signal.default_int_handler
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
            yield
            return
        signal.signal(signal.SIGINT, handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)


class Deadline:
    """A moment after which solvers return what they have."""

    def __init__(self, seconds: float | None = None, watch: Watch | None = None) -> None:
        self.watch = watch or Watch()
        span = math.inf if seconds is None else require_nonnegative(seconds, "time_limit", infinite=True)
        self.end = time.monotonic() + span

    def remaining(self) -> float:
        return 0.0 if self.watch.interrupted else max(0.0, self.end - time.monotonic())

    def passed(self) -> bool:
        self.watch.listener(None)
        return self.watch.interrupted or time.monotonic() >= self.end

    def report(self, text: str) -> None:
        self.watch.listener(text)

    def share(self, fraction: float, at_least: float = 0.0) -> "Deadline":
        """A deadline that leaves the rest of the time to later work."""
        return Deadline(max(self.remaining() * fraction, at_least), self.watch)


NEVER = Deadline()
PATIENCE = 1.0  # seconds, after which a call shows its progress and Ctrl-C keeps its result
GRACE = 0.25  # seconds that a witness and the cheapest bounds may take whatever the time limit


class _NoBar(contextlib.AbstractContextManager["_NoBar"]):
    """Stands in for a bar that would never show. Making one costs as much as a small search."""

    def update(self, count: float) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        pass

    def __exit__(self, *details: object) -> None:
        pass


def progress(total: int, description: str, unit: str) -> "tqdm[NoReturn] | _NoBar":
    """A bar on standard error that shows only on a terminal, and only once a second has gone by."""
    if not getattr(sys.stderr, "isatty", bool)():
        return _NoBar()
    return tqdm(total=total, desc=description, unit=unit, delay=PATIENCE, leave=False, miniters=0)


def show(watch: Watch, bar: "tqdm[NoReturn] | _NoBar", stage: str) -> None:
    """Keep a bar alive whenever a solver looks at the clock, with the stage's name and the solver's last report."""

    def listener(text: str | None) -> None:
        if text is not None:
            bar.set_postfix_str(f"{stage}, {text}" if stage else text, refresh=False)
        bar.update(0)

    bar.set_postfix_str(stage, refresh=False)
    watch.listener = listener


@contextlib.contextmanager
def live_progress(deadline: Deadline, total: int, description: str, unit: str) -> Iterator["tqdm[NoReturn] | _NoBar"]:
    """A `progress` bar that moves whenever a solver looks at the deadline.

    Within a call that already shows one, reports go to that bar, and the one given here counts nothing.
    """
    if deadline.watch.listener is not _ignore:
        yield _NoBar()
        return
    with progress(total, description, unit) as bar:
        show(deadline.watch, bar, "")
        try:
            yield bar
        finally:
            deadline.watch.listener = _ignore
