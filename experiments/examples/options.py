"""The command line that the examples share."""

import argparse
from pathlib import Path


def parse(description: str, picture: str) -> tuple[bool, Path]:
    """Whether to run quickly, and where to put the picture."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="few steps: some seconds")
    parser.add_argument("--plot", type=Path, default=Path("results") / picture, help="(default: %(default)s)")
    options = parser.parse_args()
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    return options.quick, options.plot
