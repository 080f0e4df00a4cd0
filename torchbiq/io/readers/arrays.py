"""What the binary formats share. Sizes are checked before anything is read, and nothing is unpickled."""

import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchbiq._arrays import numeric_tensor
from torchbiq.io.content import Content, File
from torchbiq.io.limits import MIB, MOST_LISTED, ReadError, require_array_size
from torchbiq.io.metadata.gather import said_by_field
from torchbiq.io.metadata.statements import Statement, says_compliance
from torchbiq.io.readers.records import is_foreign, said_by_key

ZIP_MAGIC = b"PK\x03\x04"
_STIFFNESS_KEYS = ("voigt", "stiffness", "cij")
_OTHER_KEYS = ("tensor", "samples", "c", "a")
_MOST_WORDS = 6  # different ones in an array that may list the components; more are names or data
_MOST_UNREAD = 3  # that a refusal describes


def read_npy(stream: IO[bytes], limit: int) -> NDArray[Any]:
    """The array at the start of a seekable stream, if it has at most `limit` bytes."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ReadError("it holds Python objects, which are never unpickled; save a plain numeric array.")
    require_array_size(shape, dtype.itemsize, limit)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def open_archive(stream: IO[bytes], limit: int) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(stream)
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise ReadError(f"it unpacks to more than the limit of {limit // MIB} MiB.")
    return archive


def npz_arrays(archive: zipfile.ZipFile, limit: int) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name[:-4]] = read_npy(member, limit)
    return arrays


def member_names(file: File) -> list[str]:
    """The names in a zip archive; none if the file is no such."""
    if not file.head.startswith(ZIP_MAGIC):
        return []
    return zipfile.ZipFile(file.seekable()).namelist()


def _words(item: Any) -> list[str] | None:
    """A string, or a list or an array of them."""
    if isinstance(item, np.ndarray) and item.ndim <= 1 and item.dtype.kind in "US":
        item = item.reshape(-1).tolist()
    if isinstance(item, str):
        return [item]
    if not isinstance(item, list):
        return None
    return [word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in item]


def _guess(arrays: Mapping[str, Any], has_unread: bool) -> str | None:
    """The array that must be meant, if only one can be."""
    shapes = {name: tuple(item.shape) for name, item in arrays.items()}
    known = [name for name in arrays if name.split(".")[-1].lower() in _STIFFNESS_KEYS + _OTHER_KEYS]
    elastic = [name for name in arrays if not (shapes[name] == (3, 3) and is_foreign(name))]
    elastic = [name for name in elastic if not says_compliance(said_by_key(name))] or elastic
    choices = elastic if len(elastic) == 1 else known
    if len(choices) != 1:
        return None
    (choice,) = choices
    if choice.lower() in _STIFFNESS_KEYS:
        return choice

    # A small matrix beside something larger, or something unread, is more likely a rotation or a cell.
    shape = shapes[choice]
    if shape == (3, 3) and (has_unread or any(shapes[name] != shape for name in elastic)):
        return None
    if has_unread and not known and shape != (6, 6):
        return None
    return choice


def _choice(arrays: Mapping[str, Any], key: str | None, unread: Mapping[str, str]) -> str:
    choice = _guess(arrays, bool(unread)) if key is None else key
    if choice is not None and choice in arrays:
        return choice
    if arrays:
        listed = [f"{name} {tuple(item.shape)}" for name, item in arrays.items()]
        problem = f"choose an array with --key; it holds {', '.join(listed[:MOST_LISTED])}."
    else:
        problem = "it holds no numeric matrix or tensor."
    for name, what in list(unread.items())[:_MOST_UNREAD]:
        problem += f" {name} is {what}, which is not read; save a full array."
    raise ReadError(problem)


def _may_be_tensor(item: Any) -> bool:
    """Whether it is an array of numbers, and more than a vector."""
    is_numeric = isinstance(item, Tensor) or (isinstance(item, np.ndarray) and item.dtype.kind in "biufc")
    return is_numeric and sum(size > 1 for size in item.shape) >= 2


def pick(items: Mapping[str, Any], key: str | None, unread: Mapping[str, str] | None = None) -> Content:
    """The one array among named items that is meant. `unread` describes the file's items that are not among them."""
    arrays = {name: item for name, item in items.items() if _may_be_tensor(item)}
    chosen = _choice(arrays, key, unread or {})
    data = numeric_tensor(arrays[chosen], chosen)
    # S alone names samples or a symmetric tensor as often as a compliance.
    said: list[Statement] = []
    if len(chosen) > 1 or data.shape == (6, 6):
        said += said_by_key(chosen)
    for name, item in items.items():
        words = None if name in ("name", "names") else _words(item)
        if words and len(set(words)) <= _MOST_WORDS:
            said += said_by_field(name.split(".")[-1], " ".join(dict.fromkeys(words)))
    holds_matrices = data.shape[-2:] in ((6, 6), (3, 3)) and data.ndim < 4
    notes = []
    if len(arrays) + len(unread or ()) > 1:
        notes.append(f"took the array {chosen!r}")
    return Content(
        data,
        is_stiffness=chosen.lower() in _STIFFNESS_KEYS and holds_matrices,
        names=_words(items.get("names", items.get("name"))),
        statements=said,
        notes=notes,
    )
