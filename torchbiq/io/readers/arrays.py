"""Binary arrays: .npy, .npz, .pt and .mat. Sizes are checked before anything is read, and nothing is unpickled."""

import io
import pickle
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbiq._checks import numeric_tensor
from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError, require_array_size

_STIFFNESS_KEYS = ("voigt", "stiffness", "cij")
_OTHER_KEYS = ("tensor", "samples", "c", "a")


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
        raise ReadError(f"it unpacks to more than the limit of {limit >> 20} MiB.")
    return archive


def npz_arrays(archive: zipfile.ZipFile, limit: int) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name[:-4]] = read_npy(member, limit)
    return arrays


def _pick(items: Mapping[str, Any], key: str | None) -> Content:
    """The one array among named ones that is meant, with the `names` that go with it."""
    arrays = {
        name: item
        for name, item in items.items()
        if (isinstance(item, Tensor) or (isinstance(item, np.ndarray) and item.dtype.kind in "biufc"))
        and sum(size > 1 for size in item.shape) >= 2
    }
    known = [name for name in arrays if name.lower() in _STIFFNESS_KEYS + _OTHER_KEYS]
    choices = [key] if key is not None else list(arrays) if len(arrays) == 1 else known
    if len(choices) != 1 or choices[0] not in arrays:
        has = ", ".join(f"{name} {tuple(item.shape)}" for name, item in list(arrays.items())[:12])
        raise ReadError(
            f"choose an array with --key; it holds {has}." if arrays else "it holds no numeric matrix or tensor."
        )
    data = numeric_tensor(arrays[choices[0]], choices[0])
    labels = items.get("names", items.get("name"))
    worded = isinstance(labels, list) or (
        isinstance(labels, np.ndarray) and labels.ndim == 1 and labels.dtype.kind in "US"
    )
    return Content(
        data,
        is_stiffness=choices[0].lower() in _STIFFNESS_KEYS and data.shape[-2:] in ((6, 6), (3, 3)) and data.ndim < 4,
        names=[n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in labels]
        if worded and labels is not None
        else None,
        notes=[f"took the array {choices[0]!r}"] * (len(arrays) > 1),
    )


def read_torch(stream: IO[bytes], limit: int, key: str | None) -> Content:
    stream.seek(0)
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")
            saved = torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ReadError("it holds more than plain tensors, and other objects are never unpickled.") from None
    items = {str(name): item for name, item in saved.items()} if isinstance(saved, dict) else {}
    content = Content(saved) if isinstance(saved, Tensor) else _pick(items, key)
    if content.data.layout == torch.strided:
        require_array_size(
            content.data.shape, content.data.element_size(), limit
        )  # a view may be far larger than its file
    content.data = content.data.detach()
    return content


def read_zip(stream: IO[bytes], limit: int, key: str | None) -> Content:
    archive = open_archive(stream, limit)
    if any(name.endswith("data.pkl") for name in archive.namelist()):
        return read_torch(stream, limit, key)
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise ReadError("it is a spreadsheet or a document; save the sheet as CSV.")
    return _pick(npz_arrays(archive, limit), key)


def _mat_elements(data: bytes, order: str, padded: bool) -> Iterator[tuple[int, bytes]]:
    """The type and body of each data element of a MAT-file, level 5."""
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # a small element, packed into its tag
            yield kind & 0xFFFF, data[place + 4 : place + 4 + min(kind >> 16, 4)]
            size = 0
        elif place + 8 + size > len(data):
            raise ReadError("this MAT-file is cut off.")
        else:
            yield kind, data[place + 8 : place + 8 + size]
        place += 8 + size + (-size % 8 if padded else 0)


def read_mat(data: bytes, limit: int, key: str | None) -> Content:
    """SciPy reads the numbers, but only from variables checked here: it crashes on unknown element types."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise ReadError("it is a MAT-file of version 7.3; save it with save(..., '-v7').")
    order, kept = "<" if data[126:128] == b"IM" else ">", [data[:128]]
    for kind, body in _mat_elements(data[128:], order, padded=False):
        if kind == 15:
            unpacked = zlib.decompressobj().decompress(body, limit + 1)
            if len(unpacked) > limit:
                raise ReadError(f"it unpacks to more than the limit of {limit >> 20} MiB.")
            limit -= len(unpacked)
            kind, body = next(_mat_elements(unpacked, order, padded=False))
        parts = list(_mat_elements(body, order, padded=True)) if kind == 14 else []
        flags = struct.unpack_from(f"{order}I", parts[0][1])[0] if parts else 0
        if 6 <= flags & 0xFF <= 15:  # a dense numeric array
            numeric = all(part_kind in (1, 2, 3, 4, 5, 6, 7, 9, 12, 13) for part_kind, _ in parts[3:])
            if not numeric or len(parts) != 4 + bool(flags & 0x800) or len(parts[0][1]) != 8:
                raise ReadError("this MAT-file is damaged.")
            kept += [struct.pack(f"{order}II", 14, len(body)), body]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _pick(loadmat(io.BytesIO(b"".join(kept))) if len(kept) > 1 else {}, key)
