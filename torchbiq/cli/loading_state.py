"""The state in which a material is asked about: as a sheet, or under a pressure."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbiq.forms import as_form
from torchbiq.io import Source

_VACUUM = 0.02  # of the largest entry: the most that the empty direction of a monolayer's cell shows
_PLANES = ("yz", "xz", "xy")
_IN_PLANE = ((1, 2), (0, 2), (0, 1))


def _normals(stiffness: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `(P, 3, 3, 3, 3)`, whether it is a monolayer, and the axis of its vacuum, or else z."""
    sizes = torch.maximum(stiffness.amax((2, 3, 4)), -stiffness.amin((2, 3, 4)))  # of the entries with each first index
    empty = sizes < _VACUUM * sizes.amax(1, keepdim=True)
    sheets = empty.sum(1) == 1
    return sheets, torch.where(sheets, sizes.argmin(1), 2)


def _counted(what: str, count: int, total: int) -> str:
    if total == 1:
        return what
    return f"{what} in {count} of {total} materials"


def _suggestion(stiffness: Tensor) -> list[str]:
    count = int(_normals(stiffness)[0].sum())
    if not count:
        return []
    finding = _counted(f"the entries out of one plane are below {_VACUUM:.0%} of the largest", count, len(stiffness))
    return [f"{finding}. In a monolayer they are noise, which --plane leaves out"]


def _in_plane(stiffness: Tensor) -> tuple[Tensor, list[str]]:
    sheets, normals = _normals(stiffness)
    total = len(stiffness)
    result = stiffness.new_empty(total, 2, 2, 2, 2)
    notes = []
    for axis in normals.unique().tolist():
        part = stiffness[normals == axis]
        for dim in range(1, 5):
            part = part.index_select(dim, torch.tensor(_IN_PLANE[axis], device=part.device))
        result[normals == axis] = part
        notes.append(_counted(f"kept the {_PLANES[axis]} plane, in the cell's own unit,", len(part), total).rstrip(","))
    if not sheets.all():
        notes.append(
            _counted("left out entries that are not small, so this is plane strain", int((~sheets).sum()), total)
        )
    return result, notes


def _under_pressure(entries: Tensor, pressure: float) -> Tensor:
    """`C + P (δij δkl - δik δjl - δil δjk)`. It has `prestressed`'s form, and serves Born's test and the moduli."""
    eye = torch.eye(entries.shape[-1], dtype=torch.float64, device=entries.device)
    pairs = eye[:, :, None, None] * eye
    return entries.double() + pressure * (pairs - pairs.permute(0, 2, 1, 3) - pairs.permute(0, 2, 3, 1))


def in_state(name: str, source: Source, plane: bool, pressure: float | None) -> Source:
    """A source as `--plane` and `--pressure` change it."""
    tensor = source.tensor
    notes = list(source.notes)
    if (plane or pressure is not None) and source.kind != "stiffness":
        elastic = source.kind == "biquadratic" and tensor.shape[-4:] in ((3,) * 4, (2,) * 4)
        if plane or not elastic:
            raise ValueError(
                f"{name}: --{'plane' if plane else 'pressure'} needs a stiffness, not {source.kind} input."
            )
    if source.kind == "stiffness" and isinstance(tensor, Tensor) and tensor.shape[-1] == 3:
        flat = tensor.reshape(-1, 3, 3, 3, 3)
        if plane:
            sheets, plane_notes = _in_plane(flat)
            tensor = sheets.view(*tensor.shape[:-4], 2, 2, 2, 2)
            notes += plane_notes
        else:
            notes += _suggestion(flat)
    if pressure is not None:
        tensor = _under_pressure(as_form(tensor).to_dense(), pressure)
        notes.append(
            f"added a pressure of {pressure:g} {source.unit or 'in the same unit'}, taking the constants as Lagrangian"
        )
    return replace(source, tensor=tensor, notes=notes)
