"""The `torchbiq` command: arguments in, text out."""

import sys
from collections.abc import Sequence

from torchbiq.cli.arguments import build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    options = build_parser().parse_args(argv)
    try:
        from torchbiq.cli.run import run  # it imports torch, which --help and a mistyped option need not wait for

        return run(options)
    except KeyboardInterrupt:
        print("torchbiq: interrupted", file=sys.stderr)
        return 130
