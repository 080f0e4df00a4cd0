"""The picture that `--plot` writes."""

import argparse
from pathlib import Path
from typing import Any

import torchbiq as tb
from torchbiq._choices import Which
from torchbiq.cli.batches import Batch
from torchbiq.cli.output import printable
from torchbiq.forms import Form
from torchbiq.io.saving import replacing

_FIGURE_INCHES = (6.4, 5)
_DOTS_AN_INCH = 150


def image_format(path: str) -> str:
    """The format that a file's name asks for. Refuses one that cannot be written, before any work is done."""
    tb.plot.require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path}: --plot needs a name that ends in .png, .svg or .pdf.")
    return suffix


def draw(batch: Batch, index: int, options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    tensor = batch.one(index)
    item = batch.items[index]
    seed = options.seed
    figure = Figure(_FIGURE_INCHES, layout="constrained")
    if not isinstance(tensor, Form):
        method: Any = options.method if options.command == "spectrum" else "auto"
        tb.plot.spectrum(tb.z_spectrum(tensor, method, seed=seed), ax=figure.subplots())
    elif options.command == "spectrum":
        pairs = tb.m_spectrum(tensor, options.method, seed=seed)
        cert = tb.certify(tensor, seed=seed)
        tb.plot.spectrum(pairs, tb.bounds.gershgorin(tensor), cert, figure.subplots())
    elif tensor.n in (2, 3) and not options.largest:
        tb.plot.directions(tensor, figure.subplots(), item.unit)
    else:
        which: Which = "largest" if options.largest else "smallest"
        search = {name: getattr(options, name) for name in ("method", "starts") if hasattr(options, name)}
        pair = tb.m_eig(tensor, which, seed=seed, trace=True, **search)
        above, below = figure.subplots(2, sharex=True)
        tb.plot.convergence(pair, above, "value")
        tb.plot.convergence(pair, below, "residual")
    figure.suptitle(printable(item.name), parse_math=False)
    with replacing(options.plot) as stream:
        figure.savefig(stream, format=image_format(options.plot), dpi=_DOTS_AN_INCH)
