"""The `torchbiq` command: arguments in, text out."""

from torchbiq.cli.run import main

__all__ = ["main"]
