"""NumPy's .npy and .npz, and what `torch.save` writes, if that is plain tensors."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._arrays import numeric_tensor
from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError, require_array_size
from torchbiq.io.readers.arrays import ZIP_MAGIC, member_names, npz_arrays, open_archive, pick, read_npy

_NPY_MAGIC = b"\x93NUMPY"
# A pickle opens with the opcode PROTO and the number of its protocol.
_PICKLE_OPCODE = b"\x80"
_PICKLE_PROTOCOLS = b"\x02\x03\x04\x05"
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}  # of Office Open XML and of OpenDocument


@dataclass(frozen=True)
class BinaryFormat:
    """A format that its first bytes give away."""

    recognises: Callable[[File], bool]
    read: Callable[[File], Content]


def _is_npy(file: File) -> bool:
    return file.head.startswith(_NPY_MAGIC)


def _read_npy(file: File) -> Content:
    array = read_npy(file.rewound(), file.limit)
    return Content(numeric_tensor(array, "the array"))


def _is_npz(file: File) -> bool:
    return file.head.startswith(ZIP_MAGIC)


def _read_npz(file: File) -> Content:
    archive = open_archive(file.seekable(), file.limit)
    if _OFFICE_MEMBERS.intersection(archive.namelist()):
        raise ReadError("it is a document, or a spreadsheet other than .xlsx; save the sheet as .xlsx or CSV.")
    return pick(npz_arrays(archive, file.limit), file.key)


def _is_pt(file: File) -> bool:
    """A bare pickle, which is torch's older format, or an archive that holds one."""
    is_pickle = file.head[:1] == _PICKLE_OPCODE and file.head[1:2] in _PICKLE_PROTOCOLS
    return is_pickle or any(name.endswith("data.pkl") for name in member_names(file))


def _load_plain_tensors(file: File) -> object:
    stream = file.seekable()
    if file.head.startswith(b"PK"):
        open_archive(stream, file.limit)  # for its check of the unpacked size
    stream.seek(0)
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")
            return torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ReadError("it holds more than plain tensors, and other objects are never unpickled.") from None


def _read_pt(file: File) -> Content:
    saved = _load_plain_tensors(file)
    if isinstance(saved, Tensor):
        content = Content(saved)
    elif isinstance(saved, dict):
        content = pick({str(name): item for name, item in saved.items()}, file.key)
    else:
        content = pick({}, file.key)
    if content.data.layout == torch.strided:  # a view may be far larger than its file
        require_array_size(content.data.shape, content.data.element_size(), file.limit)
    content.data = content.data.detach()
    return content


NPY = BinaryFormat(_is_npy, _read_npy)
NPZ = BinaryFormat(_is_npz, _read_npz)
PT = BinaryFormat(_is_pt, _read_pt)
