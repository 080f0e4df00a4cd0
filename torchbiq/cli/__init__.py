"""The `torchbiq` command: arguments in, text out."""

import contextlib
import gc
import sys
from collections.abc import Iterator, Sequence

from torchbiq.cli.arguments import build_parser

__all__ = ["main"]

_EXIT_INTERRUPTED = 130  # the shell's number for SIGINT


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Importing torch makes objects that last to the end, and spends a fifth of its time looking for dead ones."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = build_parser().parse_args(argv)
    try:
        with _collector_paused():
            from torchbiq.cli.run import run  # it imports torch, which --help and a mistyped option need not wait for
        return run(options)
    except KeyboardInterrupt:
        print("torchbiq: interrupted", file=sys.stderr)
        return _EXIT_INTERRUPTED
