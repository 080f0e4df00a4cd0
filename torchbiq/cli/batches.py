"""Reads the sources of one call and joins those of one shape into a batch."""

import argparse
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchbiq import gallery
from torchbiq.forms import Form, as_form
from torchbiq.forms.symmetric import as_symmetric
from torchbiq.io.options import Options
from torchbiq.io.source import Source, read_lenient


@dataclass(frozen=True)
class Item:
    """One tensor. `place` is its position among all the results."""

    place: int
    name: str
    source: str
    kind: str
    unit: str | None


@dataclass
class Batch:
    """Tensors along one axis: a Form, or a plain tensor if they are symmetric ones."""

    tensors: Form | Tensor
    items: list[Item]

    def one(self, index: int) -> Form | Tensor:
        if isinstance(self.tensors, Form):
            return self.tensors.select(index)
        return self.tensors[index]


def load(name: str, options: argparse.Namespace, conventions: Options) -> tuple[Source, list[str]]:
    """A file or an entry of the gallery, and why each material that was left out of it could not be read."""
    if not name.startswith("gallery:"):
        return read_lenient(Path(name), conventions, options.key, options.order, options.format)
    entry = name.removeprefix("gallery:").lower().replace("_", "-")
    tensor = gallery.load(entry)
    _, kind, unit = gallery.ENTRIES[entry]
    if options.kind not in ("auto", kind):
        if options.kind not in ("biquadratic", "symmetric"):
            raise ValueError(f"{name} is of kind {kind}, not {options.kind}.")
        kind = options.kind
    # Refuse a tensor that is not of that kind.
    if kind == "symmetric":
        as_symmetric(tensor, None)
    else:
        as_form(tensor)
    notes = []
    if conventions != Options(notation=conventions.notation, kind=conventions.kind):
        notes.append("left the options for reading files aside")
    return Source(tensor, [entry], unit, kind, notes), []


def _along_one_axis(path: str, source: Source, order: int | None) -> Form | Tensor:
    if source.kind == "symmetric":
        own_order = None if path.startswith("gallery:") else order
        tensors, _ = as_symmetric(cast(Tensor, source.tensor), own_order)
        return tensors
    if isinstance(source.tensor, Tensor) and source.tensor.layout == torch.strided:
        return source.tensor.reshape(len(source.names), *source.tensor.shape[-4:])
    return as_form(source.tensor).flatten()


def join(sources: list[tuple[str, Source]], order: int | None, device: torch.device) -> list[Batch]:
    """Dense tensors of one shape and precision become one batch; each other source is its own."""
    repeats = Counter(source.names[0] for _, source in sources if len(source.names) == 1)
    groups: dict[object, tuple[list[Form | Tensor], list[Item]]] = {}
    place = 0
    for number, (path, source) in enumerate(sources):
        if len(source.names) == 1 and repeats[source.names[0]] > 1:  # many runs' files are all called OUTCAR
            source = replace(source, names=[path])
        tensors = _along_one_axis(path, source, order)
        key: object = number
        if isinstance(tensors, Tensor):
            key = (source.kind == "symmetric", tensors.shape[1:], tensors.dtype)
        parts, items = groups.setdefault(key, ([], []))
        parts.append(tensors.to(device))
        items += [Item(place + i, name, path, source.kind, source.unit) for i, name in enumerate(source.names)]
        place += len(source.names)

    batches = []
    for parts, items in groups.values():
        if not items:
            continue
        joined = parts[0] if len(parts) == 1 else torch.cat(cast(list[Tensor], parts))
        if items[0].kind != "symmetric":
            joined = as_form(joined)
        batches.append(Batch(joined, items))
    return batches
