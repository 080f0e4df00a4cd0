"""Takes a file's numbers for a tensor of one kind, saying how, and never guessing between two."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchbiq._checks import real_tensor, require_choice
from torchbiq._choices import KINDS, NOTATIONS
from torchbiq.forms import Form, as_form, covariance, from_voigt
from torchbiq.forms.base import bilinear_size
from torchbiq.forms.symmetric import as_symmetric
from torchbiq.io import limits
from torchbiq.io.content import Content, symmetric_batch
from torchbiq.io.formats import read_content, reading
from torchbiq.io.limits import ReadError


@dataclass(frozen=True)
class Source:
    """What a file holds.

    Attributes:
        tensor: `(..., m, n, m, n)`: the elasticity tensor of each stiffness matrix, a dense or sparse tensor,
            or the covariance Form of samples. For the kinds "symmetric" and "array", the array as stored.
            A file with one tensor has no batch axis.
        names: one for each tensor of the flattened batch.
        unit: of the entries, if the file says.
        kind: what the numbers were taken for.
        notes: every choice and conversion that was made.
    """

    tensor: Tensor | Form
    names: list[str]
    unit: str | None
    kind: str
    notes: list[str]


def _is_symmetric(data: Tensor) -> bool:
    try:
        as_symmetric(data, None)
    except ValueError:
        return False
    return True


def _kind_of(content: Content) -> str:
    """The one kind that fits the array's shape."""
    data, shape = content.data, tuple(content.data.shape)
    if content.is_stiffness or shape in ((6, 6), (3, 3)):
        return "stiffness"
    cubical, biquadratic = len(set(shape)) == 1, len(shape) >= 4 and shape[-4:-2] == shape[-2:]
    fits = {
        "biquadratic": biquadratic,
        "stiffness": len(shape) >= 3 and shape[-2:] in ((6, 6), (3, 3)) and not biquadratic,
        "samples": len(shape) >= 3 and not biquadratic,
        "symmetric": cubical
        and len(shape) not in (1, 4)
        and (len(shape) < 4 or (not data.is_sparse and _is_symmetric(data))),
    }
    kinds = [kind for kind, fit in fits.items() if fit]
    if kinds == ["biquadratic"] or (kinds == ["samples"] and len(shape) == 3):
        return kinds[0]
    problem = (
        f"an array of shape {shape} could be read in more than one way"
        if kinds
        else f"an array of shape {shape} is no biquadratic tensor"
    )
    if len(shape) >= 4 and not biquadratic:
        try:
            bilinear_size(data.shape)
        except ValueError as error:
            problem = str(error).rstrip(".")
    if content.shape_is_guessed and len(shape) == 4:
        kinds = ["biquadratic, which pads the sizes that its largest indices suggest"]
    raise ReadError(f"{problem}." + (f" Pass {' or '.join(f'--kind {kind}' for kind in kinds)}." if kinds else ""))


def _dense(data: Tensor) -> Tensor:
    if data.layout != torch.strided:
        limits.require_array_size(data.shape, 8, limits.SMALL_BYTES)
        return data.to_dense()
    return data


def _sparse_biquadratic(content: Content, notes: list[str]) -> Tensor:
    data = content.data.to_sparse().coalesce()
    if content.shape_is_guessed and data.ndim == 4:
        shape = (max(data.shape[::2]), max(data.shape[1::2])) * 2
        data = torch.sparse_coo_tensor(data.indices(), data.values(), shape, check_invariants=True).coalesce()
        notes.append(f"took the shape {shape} from the largest indices")
    m, n = bilinear_size(data.shape)
    if max(m, n) > limits.MAX_SPARSE_SIDE or math.prod(data.shape[:-2]) > limits.MAX_SPARSE_UNFOLDING:
        raise ReadError(
            f"it declares shape {tuple(data.shape)}; the limits for a sparse file are {limits.MAX_SPARSE_SIDE} "
            f"for m or n, and {limits.MAX_SPARSE_UNFOLDING} for m × n times the batch."
        )
    return data


def _stiffness(content: Content, notation: str, notes: list[str]) -> Tensor:
    data = _dense(content.data)
    if data.shape[-2:] not in ((6, 6), (3, 3)):
        raise ReadError(f"stiffness matrices are 6 × 6 or 3 × 3, but the array has shape {tuple(data.shape)}.")
    flat = data.reshape(-1, *data.shape[-2:]).double().numpy()
    matrices, changes = symmetric_batch(flat, lambda index: f"matrix {index}" if data.ndim > 2 else "the array")
    notes += changes + ["converted from Mandel notation"] * (notation == "mandel")
    if not content.is_stiffness:
        notes.append(
            "took the array as stiffness in the order 11 22" + (" 33 23 13 12" if data.shape[-1] == 6 else " 12")
        )
    return from_voigt(torch.from_numpy(matrices).to(data).reshape(data.shape), notation)


def read(
    path: str | os.PathLike[str],
    kind: str = "auto",
    notation: str = "voigt",
    *,
    key: str | None = None,
    order: int | None = None,
) -> Source:
    """Read stiffness matrices, a tensor or samples. The format is recognised by the file's content.

    Args:
        kind: what an array is. "stiffness" is `(..., 6, 6)` or `(..., 3, 3)`, "biquadratic" `(..., m, n, m, n)`,
            "samples" `(..., T, m, n)` and "symmetric" `(..., n, ..., n)`; "array" returns it as stored. "auto"
            goes by the shape, and refuses one that fits two kinds.
        notation: of stiffness matrices, "voigt" or "mandel".
        key: which array of a .npz, .pt or .mat file that holds several.
        order: of symmetric tensors, if the leading axes are a batch.

    Raises:
        ReadError: a ValueError that names the file, the line and the cause.
    """
    require_choice(kind, KINDS, "kind")
    require_choice(notation, NOTATIONS, "notation")
    file = Path(path)
    with reading(file):
        content = read_content(file, key)
        content.data, notes = real_tensor(content.data, "the array"), content.notes
        guessed, kind = kind == "auto", _kind_of(content) if kind == "auto" else kind
        tensor: Tensor | Form
        if kind == "stiffness":
            tensor = _stiffness(content, notation, notes)
            batch = tensor.shape[:-4]
        elif kind == "biquadratic":
            tensor = content.data if content.data.layout == torch.strided else _sparse_biquadratic(content, notes)
            batch = as_form(tensor).batch_shape
        elif kind == "samples":
            tensor = covariance(_dense(content.data))
            batch = tensor.batch_shape
            notes += [
                f"took the array as {content.data.shape[-3]} samples of {tensor.m} × {tensor.n}, for their covariance"
            ] * guessed
        elif kind == "symmetric":
            tensor = _dense(content.data)
            batch = as_symmetric(tensor, order)[1].shape
        else:
            tensor, batch = content.data, torch.Size()
    stem = file.name.removesuffix(".gz") if file.suffix == ".gz" else file.name
    stem = Path(stem).stem
    names = [f"{stem}[{index}]" for index in range(batch.numel())] if batch else [stem]
    return Source(
        tensor,
        content.names if content.names and len(content.names) == len(names) else names,
        content.unit,
        kind,
        notes,
    )
