"""Takes a file's numbers for a tensor of one kind, saying how, and never guessing between two."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchbiq._arrays import real_tensor
from torchbiq._checks import require_choice
from torchbiq._choices import FORMATS, ArrayKind, Notation, Symmetry, Unfolding
from torchbiq.forms import Form, as_form, covariance, from_voigt
from torchbiq.forms.shapes import bilinear_size
from torchbiq.forms.symmetric import as_symmetric
from torchbiq.io import limits
from torchbiq.io.content import Content
from torchbiq.io.formats import in_file, read_content, reading
from torchbiq.io.limits import ReadError
from torchbiq.io.normalize.conventions import apply_conventions, decide_unit, in_standard_unit
from torchbiq.io.normalize.kinds import is_stacked_last
from torchbiq.io.normalize.layout import arrange, dense
from torchbiq.io.options import Options, checked_options
from torchbiq.io.spelling import in_python


@dataclass(frozen=True)
class Source:
    """What a file holds.

    Attributes:
        tensor: `(..., m, n, m, n)`: the elasticity tensor of each stiffness matrix, a dense or sparse tensor,
            or the covariance Form of samples. For the kinds "symmetric" and "array", the array as stored.
            A file with one tensor has no batch axis.
        names: one for each tensor of the flattened batch.
        unit: of the entries, if the file or the caller says.
        kind: what the numbers were taken for.
        notes: every choice and conversion that was made.
    """

    tensor: Tensor | Form
    names: list[str]
    unit: str | None
    kind: str
    notes: list[str]


def _sparse_biquadratic(content: Content) -> Tensor:
    data = content.data.to_sparse().coalesce()
    if content.shape_is_guessed and data.ndim == 4:
        shape = (max(data.shape[::2]), max(data.shape[1::2])) * 2
        data = torch.sparse_coo_tensor(data.indices(), data.values(), shape, check_invariants=True).coalesce()
        content.notes.append(f"took the shape {shape} from the largest indices")
    m, n = bilinear_size(data.shape)
    if max(m, n) > limits.MAX_SPARSE_SIDE or math.prod(data.shape[:-2]) > limits.MAX_SPARSE_UNFOLDING:
        raise ReadError(
            f"it declares shape {tuple(data.shape)}; the limits for a sparse file are {limits.MAX_SPARSE_SIDE} "
            f"for m or n, and {limits.MAX_SPARSE_UNFOLDING} for m × n times the batch."
        )
    return data


def _normalize_matrices(content: Content, options: Options) -> tuple[Notation, str | None]:
    """Put stiffness matrices in place of the content's numbers, less the bad ones. Returns their notation and unit."""
    data = dense(content.data)
    if not options.axes_first and is_stacked_last(data):
        data = data.movedim(-1, 0)
        content.notes.append("took the last axis as the one that counts the matrices")
    if data.shape[-2:] not in ((6, 6), (3, 3)):
        raise ReadError(f"stiffness matrices are 6 × 6 or 3 × 3, but the array has shape {tuple(data.shape)}.")
    materials = apply_conventions(data.reshape(-1, *data.shape[-2:]).double().numpy(force=True), content, options)
    for matrix, (row, fault) in sorted(materials.faults.items()):
        if content.place is not None:
            place = content.place(matrix, row)
        elif data.ndim > 2:
            place = f"matrix {matrix}"
        else:
            place = "the array"
        content.faults.append(f"{place}: {fault}")
    content.notes += materials.notes
    matrices = torch.from_numpy(materials.matrices)
    if materials.faults:
        kept = [k for k in range(len(matrices)) if k not in materials.faults]
        if not (kept and content.names and len(content.names) == len(matrices)):
            raise ReadError(content.faults[0])
        content.data = matrices[kept]
        content.names = [content.names[k] for k in kept]
    else:
        if not materials.converted:  # what was converted stays in float64, so that a proof is about the file's numbers
            matrices = matrices.to(data)
        content.data = matrices.view(data.shape[:-2] + matrices.shape[1:])
    if not content.is_stiffness and not any(note.startswith("reordered") for note in materials.notes):
        order = "11 22 33 23 13 12" if data.shape[-1] == 6 else "11 22 12"
        content.notes.append(f"took the array as stiffness in the order {order}")
    return materials.notation, materials.unit


def _normalize_array(content: Content, options: Options, guessed: bool) -> str | None:
    """The unit of an array that is no stiffness matrix, which is scaled if that has a factor."""
    statements = [statement for statement in content.statements if guessed or statement.topic != "quantity"]
    unit = decide_unit(statements, options.unit, content.notes)
    unused = [name for name in ("components", "notation", "symmetry") if getattr(options, name) not in (None, "voigt")]
    if options.symmetrize:
        unused.append("symmetrize")
    content.notes += [f"left {name} aside, since it is for stiffness matrices" for name in unused]
    if unit.reciprocal:
        if guessed:
            raise ReadError("it holds a compliance, and only a matrix is inverted. Pass --kind to take it as it is.")
        return str(unit)
    if unit.factor != 1:
        content.data = content.data.double()
    content.data, name = in_standard_unit(content.data, unit, content.notes)
    return name


def _tensor(content: Content, kind: str, notation: Notation, order: int | None) -> tuple[Tensor | Form, torch.Size]:
    """The tensors of this kind, and the shape of their batch."""
    data = content.data
    if kind == "stiffness":
        if notation == "mandel":
            content.notes.append("converted from Mandel notation")
        return from_voigt(data, notation), data.shape[:-2]
    if kind == "biquadratic":
        if data.layout != torch.strided:
            data = _sparse_biquadratic(content)
        return data, as_form(data).batch_shape
    if kind == "samples":
        form = covariance(dense(data))
        return form, form.batch_shape
    if kind == "symmetric":
        data = dense(data)
        _, scale = as_symmetric(data, order)
        return data, scale.shape
    return data, torch.Size()


def read_lenient(
    file: Path, options: Options, key: str | None, order: int | None, format: str | None
) -> tuple[Source, list[str]]:
    """`read` for the command line: the good materials of a table, and a message for each bad one."""
    with reading(file):
        content = read_content(file, key, format, options)
        if content.gaps == "none":
            content.data = real_tensor(content.data, "the array")
        guessed = options.kind == "auto"
        kind, doubts = arrange(content, options, order)
        if kind == "stiffness" or content.is_stiffness:
            notation, unit = _normalize_matrices(content, options)
        else:
            notation = "voigt"
            unit = _normalize_array(content, options, guessed)
        tensor, batch = _tensor(content, kind, notation, order)
    if guessed and isinstance(tensor, Form):
        content.notes.append(
            f"took the array as {content.data.shape[-3]} samples of {tensor.m} × {tensor.n}, for their covariance"
        )
    content.notes += doubts
    if kind == "samples" and content.data.shape[-3] < sum(content.data.shape[-2:]):
        content.notes.append(
            "with fewer than m + n samples the smallest value is usually 0, whatever the data. "
            "In Python, covariance(samples, shrinkage='auto') lifts it"
        )
    stem = Path(file.stem).stem if file.suffix == ".gz" else file.stem
    names = content.names
    if not names or len(names) != batch.numel():
        names = [f"{stem}[{index}]" for index in range(batch.numel())] if batch else [stem]
    return Source(tensor, names, unit, kind, content.notes), [in_file(file, fault) for fault in content.faults]


def read(
    path: str | os.PathLike[str],
    kind: ArrayKind = "auto",
    notation: Notation | None = None,
    *,
    key: str | None = None,
    order: int | None = None,
    format: str | None = None,
    components: str | Sequence[str | int] | None = None,
    unit: str | None = None,
    symmetry: Symmetry | None = None,
    shape: Sequence[int] | None = None,
    axes_first: bool = False,
    symmetrize: bool = False,
    unfolded: Unfolding | None = None,
) -> Source:
    """Read stiffness matrices, a tensor or samples. The format is recognised by the file's content.

    What the file says of its conventions is applied, or quoted in a refusal. An argument overrules it, with a note.

    Args:
        path: the file, which may be gzipped.
        kind: what an array is. "stiffness" is `(..., 6, 6)` or `(..., 3, 3)`, "biquadratic" `(..., m, n, m, n)`,
            "samples" `(..., T, m, n)` and "symmetric" `(..., n, ..., n)`; "array" returns it as stored. "auto"
            goes by the shape, and refuses one that fits two kinds.
        notation: of stiffness matrices, "voigt" or "mandel". By default what the file says, else Voigt.
        key: which array, field, column or sheet, in a file that holds several.
        order: of symmetric tensors, if the leading axes are a batch.
        format: which reader to use, such as "gulp" or "matrix".
        components: the order of the file's rows, such as "11 22 33 12 13 23" or "xx yy zz xy yz zx".
        unit: of the file's numbers, such as "kbar" or "10^2 GPa". A compliance in "1/GPa" is inverted.
        symmetry: the crystal system by which to fill a matrix from its independent constants: "cubic",
            "hexagonal", "tetragonal", "trigonal", "orthorhombic" or "isotropic".
        shape: `(m, n)`: each row of the file, or each flat `mn × mn` matrix, is that. Without it the kind
            "biquadratic" takes flat matrices to have m = n.
        axes_first: the axes of one tensor or sample come first, and the batch or the samples last.
        symmetrize: average a stiffness matrix with its transpose, however far they differ, with a note.
        unfolded: how a flat row was laid out: by "rows", as NumPy and torch do, or by "columns", as MATLAB and Fortran
            do. By default by columns for a MAT-file with `shape`, and else by rows. A note says which was taken.

    Returns:
        A `Source` with the `tensor`, its `kind` and `unit`, the materials' `names`, and `notes` on what was assumed.

    Raises:
        ReadError: a ValueError that names the file, the line and the cause.

    Example:
        >>> import numpy as np
        >>> np.savetxt("quartz.txt", tb.to_voigt(tb.gallery.quartz()), header="stiffness in GPa")
        >>> source = tb.io.read("quartz.txt")
        >>> source.tensor.shape, source.unit
        (torch.Size([3, 3, 3, 3]), 'GPa')
    """
    if format is not None:
        require_choice(format, FORMATS, "format")
    options = checked_options(
        components,
        notation,
        unit,
        symmetry,
        kind=kind,
        shape=shape,
        axes_first=axes_first,
        symmetrize=symmetrize,
        unfolded=unfolded,
    )
    try:
        source, faults = read_lenient(Path(path), options, key, order, format)
    except ReadError as error:
        error.args = (in_python(str(error)),)
        raise
    if faults:
        others = f" {len(faults) - 1} more cannot be read either." if len(faults) > 1 else ""
        raise ReadError(in_python(faults[0]) + others)
    return replace(source, notes=[in_python(note) for note in source.notes])
